"""A run's output folder."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..parallel.communicator import Communicator
from . import files

FIELDS, HISTORY, CHECKPOINT = "fields.vtkhdf", "history.csv", "checkpoint.h5"


def require_free(folder: Path, advice: str) -> None:
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise InputError(f"out: {str(folder)!r} is a file, not a folder.")
    if any(os.path.exists(folder / name) for name in (FIELDS, HISTORY, CHECKPOINT)):
        raise InputError(f"out: {str(folder)!r} holds an earlier run. Choose another folder, or {advice}.")


@contextlib.contextmanager
def claimed(folder: Path, comm: Communicator, keep: bool, overwrite: bool) -> Iterator[None]:
    """Makes the folder and holds it against other runs. Unless it is to be kept, it must hold no run."""
    with contextlib.ExitStack() as stack:
        with comm.sharing_errors(), files.writing(folder):
            if not comm.rank:
                if not (keep or overwrite):
                    require_free(folder, "pass overwrite=True")
                folder.mkdir(parents=True, exist_ok=True)
                if os.name == "posix":
                    handle = os.open(folder, os.O_RDONLY)
                    stack.callback(os.close, handle)
                    if not files.lock(handle):
                        raise InputError(f"out: another run is writing to {str(folder)!r}.")
                for name in () if keep else (CHECKPOINT, FIELDS, HISTORY):
                    (folder / name).unlink(missing_ok=True)
        yield
