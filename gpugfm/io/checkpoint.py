"""Checkpoints: HDF5 with a format version. docs/output.md describes the format."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import GpugfmError, InputError
from ..model import Grid
from ..parallel import world
from ..parallel.decomposition import Piece
from ..parallel.gather import stream
from ..version import __version__
from . import files

FORMAT = 1


def _store(root: Any, name: str, shape: tuple[int, ...], piece: Piece) -> None:
    where, values = piece
    if name not in root:
        root.create_dataset(name, (*values.shape[: -len(shape)], *shape), values.dtype, fletcher32=True)
    root[name][(..., *where)] = values


def write(path: Path, record: dict[str, Any], arrays: dict[str, Any], fields: Iterable[Any], grid: Grid) -> None:
    """`arrays` are whole on every rank. Each of `fields` is a name, with this rank's piece of the grid."""
    record = dict(record)
    with files.on_first_rank(world(), lambda: files.create(path)) as root:
        if root is not None:
            root.attrs.update(format="gpugfm checkpoint", format_version=FORMAT, gpugfm_version=__version__)
            root.create_dataset("iterations", data=np.array(record.pop("iterations"), dtype=np.int64))
            root.create_dataset("residuals", data=np.fromiter(itertools.chain(*record.pop("residuals")), np.float64))
            root.create_dataset("record", data=np.frombuffer(json.dumps(record).encode(), np.uint8), fletcher32=True)
            for digest, array in arrays.items():
                root.create_dataset(f"arrays/{digest}", data=array, fletcher32=array.ndim > 0)
        for name, piece in fields:
            stream(world(), piece, partial(_store, root, f"fields/{name}", grid.shape))


def _curves(iterations: list[int], stored: Any) -> list[list[float]]:
    """Each solve's residuals. They are optional, and without them all but the first of each are NaN."""
    if stored is None:
        return [[1.0] + [np.nan] * count for count in iterations]
    values, ends = stored[...].tolist(), itertools.accumulate(count + 1 for count in iterations)
    return [values[end - count - 1 : end] for count, end in zip(iterations, ends, strict=True)]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[tuple[dict[str, Any], Any, Any]]:
    """Gives the record, and the arrays and fields by name, which are read as they are sliced."""
    import h5py

    if not os.path.isfile(path):
        raise InputError(f"The checkpoint {str(path)!r} does not exist.")
    try:
        with h5py.File(path, "r", locking=False) as root:
            if root.attrs.get("format") != "gpugfm checkpoint":
                raise InputError(f"{str(path)!r} is not a gpugfm checkpoint.")
            if root.attrs["format_version"] > FORMAT:
                raise InputError(f"The checkpoint {str(path)!r} has the format of a later gpugfm. Upgrade.")
            record = json.loads(root["record"][...].tobytes()) | {"iterations": root["iterations"][...].tolist()}
            record["residuals"] = _curves(record["iterations"], root.get("residuals"))
            yield record, root.get("arrays", {}), root["fields"]
    except GpugfmError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{str(path)!r} is truncated or damaged, or is no checkpoint ({error!r:.200}).") from None
