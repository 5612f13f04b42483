"""HDF5 files that a crash or a full disk leaves whole.

HDF5 has no journal, so it writes through one here. New data goes straight past the old end of the
file, where no reader looks. Changes to the old part are held back, saved to a journal, and only
then applied. This also needs no lock, so a viewer that has the file open cannot stop a run.

They are applied in an order that keeps the file right at every moment, as HDF5's own SWMR mode does: data and indices
first, then the headers that give the arrays' lengths. Each record has a checksum, so a read that meets a write fails.
"""

import contextlib
import io
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import GpugfmError
from ..parallel.communicator import Communicator

if TYPE_CHECKING:
    import h5py

_RECORD = struct.Struct("<QQ")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise GpugfmError(f"Cannot write {str(path)!r}: {cause}. What was written before is intact.") from None


def write_all(file: Any, offset: int, data: Any) -> None:
    file.seek(offset)
    view = memoryview(data).cast("B")
    while view:
        view = view[file.write(view) :]


class _Journalled(io.RawIOBase):
    """Failures are kept for later: raised from within HDF5, they would leave it unable to close the file."""

    def __init__(self, file: Any) -> None:
        self.file, self.position = file, 0
        self.old_end = self.end = os.fstat(file.fileno()).st_size
        self.patches: list[tuple[int, bytes]] = []
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.end)[whence]
        return self.position

    def tell(self) -> int:
        return self.position

    def truncate(self, size: int | None = None) -> int:
        self.end = self.position if size is None else size
        return self.end

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.position
        self.file.seek(start)
        view[:] = self.file.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self.patches:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self.position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        held = min(max(self.old_end - self.position, 0), len(view))
        if held:
            self.patches.append((self.position, bytes(view[:held])))
        if held < len(view) and not self.failure:
            try:
                write_all(self.file, self.position + held, view[held:])
            except OSError as error:
                self.failure = error
        if self.failure and len(view) < 2**16:  # HDF5 may read its own records back
            self.patches.append((self.position, bytes(view)))
        self.position += len(view)
        self.end = max(self.end, self.position)
        return len(view)

    def changes(self, last: Sequence[int]) -> list[tuple[int, bytes]]:
        """The final content of what was held back: headers after all else, and those at the addresses `last` last."""
        found = []
        for offset, length in dict.fromkeys((offset, len(data)) for offset, data in self.patches):
            self.seek(offset)
            self.readinto(data := bytearray(length))
            found.append((offset, bytes(data)))
        places = {address: k for k, address in enumerate(last, 2)}
        return sorted(found, key=lambda patch: places.get(patch[0], patch[1][:4] in (b"OHDR", b"OCHK")))


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{ending}")


def recover(path: Path) -> None:
    """Applies a journal that a killed run left."""
    journal = _beside(path, "journal")
    if not journal.exists():
        return
    if path.exists():
        data, at = journal.read_bytes(), 0
        with open(path, "r+b", buffering=0) as file:
            while at < len(data):
                offset, length = _RECORD.unpack_from(data, at)
                at += _RECORD.size + length
                write_all(file, offset, data[at - length : at])
            os.fsync(file.fileno())
    journal.unlink()


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Any]:
    partial = _beside(path, "partial")
    try:
        with open(partial, "w+b", buffering=0) as file:
            yield file
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _hdf5(through: _Journalled, mode: str, watched: bool) -> Iterator["h5py.File"]:
    import h5py  # 12 MB that a run without output does not need

    with h5py.File(through, mode, libver=("v110", "v110") if watched else None, track_order=watched) as root:
        yield root
    if through.failure:
        raise through.failure
    through.file.truncate(max(through.end, through.old_end))


@contextlib.contextmanager
def create(path: Path, watched: bool = False) -> Iterator["h5py.File"]:
    """A new file, which takes the place of any old one only once it is whole.

    One that is `watched` as it grows has HDF5 1.10's chunk indices, whose entries never move.
    """
    with writing(path), _replacing(path) as file, _hdf5(_Journalled(file), "w", watched) as root:
        yield root
        recover(path)


@contextlib.contextmanager
def amend(path: Path, last: Sequence[str] = ()) -> Iterator["h5py.File"]:
    """An existing file, to which either all of the changes are made or none.

    The headers of the objects named in `last` change after all others, in that order.
    """
    import h5py

    with writing(path):
        recover(path)
        with open(path, "r+b", buffering=0) as file:
            through = _Journalled(file)
            try:
                with _hdf5(through, "r+", True) as root:
                    addresses = [h5py.h5o.get_info(root[name].id).addr for name in last]
                    yield root
                os.fsync(file.fileno())
                with _replacing(_beside(path, "journal")) as journal:
                    write_all(
                        journal,
                        0,
                        b"".join(_RECORD.pack(at, len(data)) + data for at, data in through.changes(addresses)),
                    )
            except BaseException:
                if not _beside(path, "journal").exists():
                    file.truncate(through.old_end)
                raise
        recover(path)


@contextlib.contextmanager
def on_first_rank(comm: Communicator, opener: Any) -> Iterator[Any]:
    """Opens a file on the first rank, and gives the others None. A failure to open or close it reaches all."""
    with contextlib.ExitStack() as stack:
        with comm.sharing_errors():
            root = None if comm.rank else stack.enter_context(opener())
        yield root
        with comm.sharing_errors():
            stack.close()


def is_locked(path: Path) -> bool:
    """Whether another program holds HDF5's lock on the file."""
    try:
        with open(path, "rb") as file:
            return not lock(file)
    except OSError:
        return False


def lock(file: Any) -> bool:
    """Takes an advisory lock until the file is closed. Where there are no locks, it succeeds."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass
    return True
