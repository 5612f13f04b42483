"""Level sets from geometry: surface meshes, pictures and tables of spheres."""

import importlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, brief
from .checks import finite, positive
from .grid import Floats, Grid

EXACT_CELLS = 14  # a shape's distance is exact this far out, which covers the level set's band
MOST_FILE_BYTES = 16 * 2**30


class Shape(ABC):
    """A level set that is sampled once, at the start."""

    def _stored(self) -> dict[str, Any]:
        """The arrays and numbers that make the shape, for a checkpoint."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray | float)}

    @abstractmethod
    def _check(self, grid: Grid) -> None:
        """Refuses a grid that the shape does not suit."""

    @abstractmethod
    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        """The level set on the nodes with these coordinates along each axis."""


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"level_set: reading this geometry needs {name}. Install gpugfm's extra [geometry].") from None


def _readable(path: object, suffixes: Sequence[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"level_set: expected a file's path, got {brief(path)}.")
    file = Path(path)
    if not os.path.isfile(file):
        raise InputError(f"level_set: the file {str(file)!r} does not exist.")
    if file.suffix.lower() not in suffixes:
        raise InputError(f"level_set: {str(file)!r} is not of a kind that can be read: {', '.join(suffixes)}.")
    size = file.stat().st_size
    if not 0 < size <= MOST_FILE_BYTES:
        raise InputError(f"level_set: the file {str(file)!r} is {'larger than 16 GiB' if size else 'empty'}.")
    return file


def _damaged(file: Path, cause: object) -> InputError:
    reason = brief(str(cause), 200)
    return InputError(f"level_set: cannot read {str(file)!r}; it may be truncated or damaged ({reason}).")


class Mesh(Shape):
    """The solid that a surface mesh (STL, OBJ or PLY) bounds. On a 2D grid, its section at z = 0."""

    path = Path("a mesh from a checkpoint")

    def __init__(self, path: str | os.PathLike[str], scale: float = 1) -> None:
        from .meshes import read_mesh

        self.path, self.scale = _readable(path, (".stl", ".obj", ".ply")), positive("level_set.scale", scale)
        trimesh = _library("trimesh")
        try:
            vertices, self._faces = read_mesh(trimesh, self.path)
        except Exception as error:  # the readers fail in many ways on a damaged file
            raise _damaged(self.path, error) from None
        self._vertices = vertices * self.scale

    def __repr__(self) -> str:
        return f"Mesh({str(self.path)!r}, scale={self.scale:g})"

    def _check(self, grid: Grid) -> None:
        low, high = self._vertices.min(axis=0), self._vertices.max(axis=0)
        lower, upper = (*grid.lower, 0)[:3], (*grid.upper, 0)[:3]
        if np.any(low >= upper) or np.any(high <= lower):
            raise InputError(
                f"level_set: the mesh {str(self.path)!r} lies outside the box. It spans {low.tolist()} to "
                f"{high.tolist()}, and the box {list(lower)} to {list(upper)}. Check `scale` and the grid."
            )

    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        from .meshes import mesh_distance

        return mesh_distance(_library("igl"), self._vertices, self._faces, lines)


class Image(Shape):
    """A picture or voxel stack that fills the box. Values above `threshold` are inside.

    An array or `.npy` file is indexed [x, y, z]. A picture's rows run from the top of the box
    down, as it is seen, and the pages of a TIFF stack run up the z axis.
    """

    def __init__(self, source: str | os.PathLike[str] | ArrayLike, threshold: float) -> None:
        self.threshold = finite("level_set.threshold", threshold)
        if isinstance(source, str | os.PathLike):
            values = self._load(_readable(source, (".png", ".tif", ".tiff", ".npy")))
        else:
            try:
                values = np.asarray(source)
            except (TypeError, ValueError):
                raise InputError(f"level_set: expected a file's path or a NumPy array, got {brief(source)}.") from None
        if values.dtype.kind not in "biuf" or values.ndim not in (2, 3) or values.size == 0:
            raise InputError(f"level_set: an image has 2 or 3 axes of numbers, not {values.shape} of {values.dtype}.")
        if not np.isfinite(values).all():
            raise InputError("level_set: the image holds values that are not finite.")
        self._inside = values > self.threshold

    def __repr__(self) -> str:
        return f"Image(<{' x '.join(map(str, self._inside.shape))}>, threshold={self.threshold:g})"

    @staticmethod
    def _load(file: Path) -> NDArray[Any]:
        from .images import read_png, read_tiff

        suffix = file.suffix.lower()
        library = None if suffix == ".npy" else _library("PIL.Image" if suffix == ".png" else "tifffile")
        try:
            if library is None:
                return np.asarray(np.load(file, allow_pickle=False))
            pixels = read_png(library, file) if suffix == ".png" else read_tiff(library, file)
            return np.flip(pixels, axis=-2).T
        except Exception as error:  # the readers fail in many ways on a damaged file
            raise _damaged(file, error) from None

    def _check(self, grid: Grid) -> None:
        if self._inside.ndim != grid.dimension:
            raise InputError(f"level_set: the image has {self._inside.ndim} axes, but the grid has {grid.dimension}.")

    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        from .images import image_distance

        return image_distance(self._inside, grid, lines, periodic)


class Spheres(Shape):
    """The union of spheres, or of discs in 2D. Across a periodic wall they wrap around."""

    def __init__(self, centres: ArrayLike, radii: ArrayLike) -> None:
        try:
            self.centres = np.array(centres, dtype=np.float64)
            self.radii = np.array(np.broadcast_to(np.asarray(radii, dtype=np.float64), self.centres.shape[:1]))
        except (TypeError, ValueError):
            raise InputError("level_set: spheres need a row of numbers each, and one radius or one each.") from None
        if self.centres.ndim != 2 or not self.centres.size or not np.isfinite(self.centres).all():
            raise InputError("level_set: the centres must be finite, in a table with one row per sphere.")
        for k in np.flatnonzero(~((self.radii > 0) & np.isfinite(self.radii))):
            raise InputError(f"level_set: the radius of sphere {k + 1} must be positive, got {self.radii[k]:g}.")
        self.centres.flags.writeable = self.radii.flags.writeable = False

    def __repr__(self) -> str:
        return f"Spheres(<{len(self.radii)} centres>)"

    def _check(self, grid: Grid) -> None:
        if self.centres.shape[1] != grid.dimension:
            raise InputError(f"level_set: a centre has {self.centres.shape[1]} coordinates, not {grid.dimension}.")

    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        far = EXACT_CELLS * max(grid.spacing)
        phi = np.full([len(line) for line in lines], far)
        for centre, radius in zip(self.centres, self.radii, strict=True):
            picks, squares = [], []
            for a, line in enumerate(lines):
                way, length = line - centre[a], grid.upper[a] - grid.lower[a]
                if periodic[a]:
                    way -= length * np.round(way / length)
                picks.append(np.flatnonzero(np.abs(way) < radius + far))
                squares.append(way[picks[-1]] ** 2)
            box = np.ix_(*picks)
            phi[box] = np.minimum(phi[box], np.sqrt(sum(np.ix_(*squares))) - radius)
        return phi
