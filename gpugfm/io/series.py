"""fields.vtkhdf: one HDF5 file that is both a VTKHDF time series and an xarray dataset."""

import contextlib
import logging
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model import AXES, Grid
from ..parallel.decomposition import Piece
from ..parallel.gather import stream
from . import files
from .frame import Frame

FORMAT = 2
# netCDF's readers pad a short array to the length of an unlimited dimension, which would invent a frame for one that
# opens the file as it grows. So time has a limit, is the first thing that they read, and is the last to grow.
MOST_FRAMES, GROWTH = 2**22, ("time", "VTKHDF/Steps")
_log = logging.getLogger("gpugfm")
File = Any  # h5py's, which only the first rank imports


def _lay_out(root: File, grid: Grid, lines: dict[str, Any], extra: dict[str, list[str]], single: bool) -> None:
    """`lines` are the coordinates by name, and `extra` each field's axes beyond time and space."""
    import h5py

    root.attrs["format_version"] = FORMAT
    if grid.axisymmetric:
        root.attrs["axisymmetric"] = 1
    time = root.create_dataset("time", (0,), np.float64, maxshape=(MOST_FRAMES,), chunks=(2048,), fillvalue=np.nan)
    vtk = root.create_group("VTKHDF")
    vtk.attrs["Type"] = np.bytes_("ImageData")
    vtk.attrs["Version"] = (2, 0)
    vtk.attrs["WholeExtent"] = [edge for n in (*grid.cells, 0)[:3] for edge in (0, n)]
    vtk.attrs["Origin"], vtk.attrs["Spacing"] = (*grid.lower, 0.0)[:3], (*grid.spacing, 1.0)[:3]
    vtk.attrs["Direction"] = np.eye(3).ravel()
    steps = vtk.create_group("Steps")
    steps.attrs["NSteps"] = 0
    steps["Values"] = h5py.SoftLink("/time")  # a second hard link would give the dimension its name
    time.make_scale("time")
    for name, line in lines.items():
        root.create_dataset(name, data=line).make_scale(name)
    for name, more in extra.items():
        axes = ["time", *AXES[: grid.dimension][::-1], *more]
        shape = tuple(len(root[axis]) for axis in axes[1:])
        planes = max(1, min(shape[0], 2**17 * shape[0] // math.prod(shape)))
        planes = -(-shape[0] // -(-shape[0] // planes))  # equal chunks, so that the last is not mostly padding
        sizes = {"shape": (int(single), *shape), "maxshape": (None, *shape), "chunks": (1, planes, *shape[1:])}
        field = root.create_dataset(name, dtype=np.float64, fillvalue=np.nan, **sizes)
        for dimension, axis in zip(field.dims, axes, strict=True):
            dimension.attach_scale(root[axis])
        steps.create_dataset(f"PointDataOffsets/{name}", (0,), np.int64, maxshape=(None,), chunks=(64,))
        if single:  # VTK then expects no time axis
            view = h5py.VirtualLayout(shape, np.float64)
            view[...] = h5py.VirtualSource(".", field.name, field.shape)[0]
            vtk.require_group("PointData").create_virtual_dataset(name, view, fillvalue=np.nan)
        else:
            vtk[f"PointData/{name}"] = field


def _names(root: File) -> list[str]:
    return list(root["VTKHDF/PointData"])


def _set_times(root: File, first: int, times: Any) -> None:
    """Of the frames from `first` on, which are then the last."""
    steps, frames = root["VTKHDF/Steps"], first + len(times)
    if frames > MOST_FRAMES:
        raise InputError(f"every: the output file is full at {MOST_FRAMES} frames. Go on in another folder.")
    steps.attrs.modify("NSteps", frames)
    root["time"].resize((frames,))
    root["time"][first:] = times
    for name in _names(root):
        root[name].resize(frames, axis=0)
        steps["PointDataOffsets"][name].resize((frames,))
        steps["PointDataOffsets"][name][first:] = np.arange(first, frames)


@contextlib.contextmanager
def _rewriting(path: Path, kept: int, added: int = 0) -> Iterator[File]:
    """A new file with the first frames of the old one, which any reader that has it open keeps as it is."""
    with reading(path) as old, files.create(path, watched=True) as root:
        root.attrs.update(old.attrs)
        lines = {name: old[name][...] for name in (*AXES, "component", "axis") if name in old}
        grid = _grid_of(old)
        extra = {name: [_extra_axis(name)] * (old[name].ndim - grid.dimension - 1) for name in _names(old)}
        _lay_out(root, grid, lines, extra, single=kept + added == 1)
        _set_times(root, 0, old["time"][:kept])
        for name in extra:
            for chunk in root[name].iter_chunks() if kept else ():
                root[name][chunk] = old[name][chunk]
        yield root


def _extra_axis(name: str) -> str:
    return "component" if name == "u" else "axis"


@contextlib.contextmanager
def _with_room(path: Path, frame: Frame, case: str, new: bool) -> Iterator[File]:
    """The file, with a last frame to fill."""
    with contextlib.ExitStack() as stack:
        if new:
            root, grid = stack.enter_context(files.create(path, watched=True)), frame.grid
            root.attrs.update(**frame.notes, case=case.replace("\0", ""))
            lines: dict[str, Any] = {name: line.ravel() for name, line in zip(AXES, grid.coordinates(), strict=False)}
            extra = {name: [_extra_axis(name)] * frame.is_vector(name) for name in frame.pieces}
            lines |= {more[0]: np.arange(len(frame.pieces[name][1])) for name, more in extra.items() if more}
            _lay_out(root, grid, lines, extra, single=True)
        else:
            if files.is_locked(path):
                _log.warning("Another program has %r open. The run goes on; reopen it to see new frames.", str(path))
            with reading(path) as old:
                frames, current = len(old["time"]), old.attrs["format_version"] == FORMAT
            root = stack.enter_context(
                files.amend(path, GROWTH) if frames > 1 and current else _rewriting(path, frames, 1)
            )
        _set_times(root, len(root["time"]), [frame.time])
        yield root


def _store(root: File, name: str, piece: Piece) -> None:
    where, values = piece
    dataset = root[name]
    values = values.T if dataset.ndim > values.ndim else values[0].T
    dataset[(len(dataset) - 1, *where[::-1])] = values


def append(path: Path, frame: Frame, case: str, new: bool) -> None:
    """Adds a frame, to a new file or to the one that is there."""
    with files.on_first_rank(frame.comm, partial(_with_room, path, frame, case, new)) as root:
        for name, piece in frame.pieces.items():
            stream(frame.comm, piece, partial(_store, root, name), transposed=True)


def require_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{str(path)!r} does not exist. It is written by `gpugfm run CASE --out DIR`.")


@contextlib.contextmanager
def reading(path: Path, mend: bool = True) -> Iterator[File]:
    """With `mend`, the caller holds the folder, and a journal that a killed run left is applied first."""
    import h5py

    require_file(path)
    try:
        if mend:
            files.recover(path)
        # Through a file object, or HDF5 would share the stale records of a reader in this process.
        with open(path, "rb") as file, h5py.File(file, "r") as root:
            if root.attrs["format_version"] > FORMAT:
                raise InputError(f"{str(path)!r} has the format of a later gpugfm. Upgrade.")
            yield root
    except (OSError, KeyError) as error:
        raise InputError(f"{str(path)!r} is truncated or damaged, or is not gpugfm's ({error!r:.200}).") from None


def upgrade(path: Path) -> bool:
    """Whether the file had an earlier format."""
    with reading(path) as root:
        frames, earlier = len(root["time"]), root.attrs["format_version"] < FORMAT
    if earlier:
        with _rewriting(path, frames):
            pass
    return bool(earlier)


def cut_after(path: Path, time: float) -> float | None:
    """Drops the frames later than `time`. Returns the time of the last one left."""
    with reading(path) as root:
        times = root["time"][...]
    kept = times[times <= time]
    if len(kept) < len(times):  # in place, new frames would take the space of ones that a reader may still ask for
        with _rewriting(path, len(kept)):
            pass
    return float(kept[-1]) if len(kept) else None


def _grid_of(root: File) -> Grid:
    lines = [root[axis] for axis in AXES if axis in root]
    return Grid(
        [line[0] for line in lines],
        [line[-1] for line in lines],
        [len(line) - 1 for line in lines],
        "axisymmetric" in root.attrs,
    )


def read_frame(root: File, index: int) -> tuple[Grid, Any, Any, Any]:
    """The grid, u with its component first, phi, and any velocity."""
    grid = _grid_of(root)
    return (
        grid,
        root["u"][index].T.reshape(-1, *grid.shape),
        root["phi"][index].T,
        root["velocity"][index].T if "velocity" in root else None,
    )
