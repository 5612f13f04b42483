"""fields.vtkhdf: one HDF5 file that is both a VTKHDF time series and an xarray dataset."""

import contextlib
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..model import AXES, Grid
from ..parallel.decomposition import Piece
from . import files
from .frame import Frame

FORMAT = 1
NAMES = ("u", "phi")
_log = logging.getLogger("gpugfm")


def _lay_out(root: h5py.File, frame: Frame, case: str) -> None:
    grid = frame.grid
    root.attrs.update(format_version=FORMAT, **frame.notes)
    root.attrs["case"] = case.replace("\0", "")
    vtk = root.create_group("VTKHDF")
    vtk.attrs["Type"] = np.bytes_("ImageData")
    vtk.attrs["Version"] = (2, 0)
    vtk.attrs["WholeExtent"] = [edge for n in (*grid.cells, 0)[:3] for edge in (0, n)]
    vtk.attrs["Origin"], vtk.attrs["Spacing"] = (*grid.lower, 0.0)[:3], (*grid.spacing, 1.0)[:3]
    vtk.attrs["Direction"] = np.eye(3).ravel()
    steps = vtk.create_group("Steps")
    steps.attrs["NSteps"] = 0
    # The arrays at the root are links to VTK's, with dimension scales, so nothing is stored twice.
    root["time"] = steps.create_dataset("Values", (0,), np.float64, maxshape=(None,), chunks=(64,))
    for name, line in zip(AXES, grid.coordinates(), strict=False):
        root[name] = line.ravel()
    if frame.vector:
        root["component"] = np.arange(len(frame.pieces["u"][1]))
    for name in NAMES:
        axes = ["time", *AXES[: grid.dimension][::-1]] + ["component"] * (name == "u" and frame.vector)
        shape = [len(root[axis]) for axis in axes[1:]]
        planes = max(1, min(shape[0], 2**17 * shape[0] // int(np.prod(shape))))
        planes = -(-shape[0] // -(-shape[0] // planes))  # equal chunks, so that the last is not mostly padding
        sizes = {"shape": (0, *shape), "maxshape": (None, *shape), "chunks": (1, planes, *shape[1:])}
        root[name] = vtk.create_dataset(f"PointData/{name}", dtype=np.float64, **sizes)
        steps.create_dataset(f"PointDataOffsets/{name}", (0,), np.int64, maxshape=(None,), chunks=(64,))
        for dimension, axis in zip(root[name].dims, axes, strict=True):
            root[axis].make_scale(axis)
            dimension.attach_scale(root[axis])


def _resize(root: h5py.File, frames: int) -> None:
    steps = root["VTKHDF/Steps"]
    steps.attrs.modify("NSteps", frames)
    root["time"].resize((frames,))
    for name in NAMES:
        root[name].resize(frames, axis=0)
        steps["PointDataOffsets"][name].resize((frames,))
        steps["PointDataOffsets"][name][...] = np.arange(frames)


def _store(root: h5py.File, name: str, piece: Piece) -> None:
    where, values = piece
    dataset = root[name]
    values = values.T if dataset.ndim > values.ndim else values[0].T
    dataset[(len(dataset) - 1, *where[::-1])] = values


def append(path: Path, frame: Frame, case: str, new: bool) -> None:
    """Adds a frame, to a new file or to the one that is there."""
    comm = frame.comm
    if not comm.rank and not new and files.is_locked(path):
        _log.warning("Another program has %r open. The run goes on; reopen the file to see new frames.", str(path))
    with files.on_first_rank(comm, lambda: (files.create if new else files.amend)(path)) as root:
        if root is not None:
            if new:
                _lay_out(root, frame, case)
            _resize(root, len(root["time"]) + 1)
            root["time"][-1] = frame.time
        for name in NAMES:
            comm.gather_in_turn(frame.pieces[name], partial(_store, root, name))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{str(path)!r} does not exist. It is written by `gpugfm run CASE --out DIR`.")
    try:
        with contextlib.suppress(PermissionError):
            files.recover(path)
        with h5py.File(path, "r", locking=False) as root:
            if root.attrs["format_version"] > FORMAT:
                raise InputError(f"{str(path)!r} has the format of a later gpugfm. Upgrade.")
            yield root
    except (OSError, KeyError) as error:
        raise InputError(f"{str(path)!r} is truncated or damaged, or is not gpugfm's ({error!r:.200}).") from None


def cut_after(path: Path, time: float) -> float | None:
    """Drops the frames later than `time`. Returns the time of the last one left."""
    with reading(path) as root:
        times = root["time"][...]
    kept = times[times <= time]
    if len(kept) < len(times):
        with files.amend(path) as root:
            _resize(root, len(kept))
    return float(kept[-1]) if len(kept) else None


def read_frame(root: h5py.File, index: int) -> tuple[Grid, Any, Any]:
    """The grid, u with its component first, and phi."""
    lines = [root[axis] for axis in AXES if axis in root]
    grid = Grid([line[0] for line in lines], [line[-1] for line in lines], [len(line) - 1 for line in lines])
    return grid, root["u"][index].T.reshape(-1, *grid.shape), root["phi"][index].T
