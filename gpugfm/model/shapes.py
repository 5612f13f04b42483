"""Level sets from geometry: surface meshes, pictures and tables of spheres."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, brief
from .checks import finite, flag, positive
from .fields import is_array
from .files import damaged, library, readable
from .grid import Floats, Grid
from .images import describe_values, image_values

EXACT_CELLS = 14  # a shape's distance is exact this far out, which covers the level set's band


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

    def _unseen(self, grid: Grid) -> str | None:
        """What to tell the user if all nodes are on one side."""
        return None


class Mesh(Shape):
    """The solid that a surface mesh (STL, OBJ or PLY) bounds. On a 2D grid, its section at z = 0."""

    path = Path("a mesh from a checkpoint")

    def __init__(self, path: str | os.PathLike[str], scale: float = 1) -> None:
        from .meshes import read_mesh

        self.path, self.scale = readable(path, (".stl", ".obj", ".ply")), positive("level_set.scale", scale)
        trimesh = library("trimesh")
        try:
            vertices, self._faces = read_mesh(trimesh, self.path)
        except Exception as error:  # the readers fail in many ways on a damaged file
            raise damaged(self.path, error) from None
        self._vertices = vertices * self.scale

    def __repr__(self) -> str:
        return f"Mesh({str(self.path)!r}, scale={self.scale:g})"

    def _extents(self, grid: Grid) -> str:
        def span(low: Any, high: Any) -> str:
            return " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(low, high, strict=True))

        mesh, box = span(self._vertices.min(axis=0), self._vertices.max(axis=0)), span(grid.lower, grid.upper)
        return f"It spans {mesh}, and the box {box}{' at z = 0' * (grid.dimension == 2)}. Check `scale` and the grid."

    def _check(self, grid: Grid) -> None:
        low, high = self._vertices.min(axis=0), self._vertices.max(axis=0)
        slack = 1e-6 * (high[2] - low[2])  # a part may stand on the plane of a 2D grid, to an STL's precision
        if np.any(low >= (*grid.upper, slack)[:3]) or np.any(high <= (*grid.lower, -slack)[:3]):
            raise InputError(f"level_set: the mesh {str(self.path)!r} lies outside the box. {self._extents(grid)}")

    def _unseen(self, grid: Grid) -> str:
        return (
            f"level_set: the mesh {str(self.path)!r} swallows the box, or misses all its nodes. {self._extents(grid)}"
        )

    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        from .solids import mesh_level_set

        return mesh_level_set(self._vertices, self._faces, grid, lines)


class Image(Shape):
    """A picture or voxel stack that fills the box. Inside are the values above `threshold`, or those in `label`.

    An array, a `.npy` file or a raw file of this `shape` and `dtype` is indexed [x, y, z]. A picture's rows run from
    the top of the box down, as it is seen, and the pages of a TIFF stack or the slices in a folder run up the z axis.
    Unless it is `smooth`, each voxel is a box of one material.
    """

    threshold: float | None = None
    _boxes: float | None = None  # a number, for a checkpoint to hold

    def __init__(
        self,
        source: str | os.PathLike[str] | ArrayLike,
        threshold: float | None = None,
        *,
        label: float | Sequence[float] | None = None,
        smooth: bool = True,
        shape: Sequence[int] | None = None,
        dtype: Any = None,
    ) -> None:
        if (threshold is None) == (label is None):
            raise InputError("level_set: an image needs either a threshold or a label, to say what is inside.")
        self._boxes = None if flag("level_set.smooth", smooth) else 1.0
        values = image_values(source, shape, dtype)
        if label is None:
            self.threshold = finite("level_set.threshold", threshold)
            self._inside = values > self.threshold
        else:
            listed: Any = label if isinstance(label, list | tuple | set | range) or is_array(label) else [label]
            self._inside = np.zeros(values.shape, dtype=bool)
            for one in listed:
                self._inside |= values == finite(
                    "level_set.label", int(one) if isinstance(one, bool | np.bool_) else one
                )
            if not self._inside.any():
                raise InputError(f"level_set.label: no voxel is {brief(label)}. {describe_values(values)}")
        if self._inside.all() or not self._inside.any():
            side, key = "inside" if self._inside.any() else "outside", "threshold" if label is None else "label"
            warnings.warn(f"level_set.{key}: leaves all of the image {side}. {describe_values(values)}", stacklevel=2)

    @property
    def smooth(self) -> bool:
        return not self._boxes

    def __repr__(self) -> str:
        choice = "by label" if self.threshold is None else f"threshold={self.threshold:g}"
        return f"Image(<{' x '.join(map(str, self._inside.shape))}>, {choice}{'' if self.smooth else ', smooth=False'})"

    def _check(self, grid: Grid) -> None:
        if self._inside.ndim != grid.dimension:
            raise InputError(f"level_set: the image has {self._inside.ndim} axes, but the grid has {grid.dimension}.")

    def _unseen(self, grid: Grid) -> str | None:
        has_both = self._inside.any() and not self._inside.all()
        return "level_set: one phase of the image lies wholly between the nodes. Use more cells." if has_both else None

    def _sample(self, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]) -> Floats:
        from .voxels import voxel_level_set

        return voxel_level_set(self._inside, self.smooth, grid, lines, periodic)


def voxels_of(image: Image) -> NDArray[np.bool_]:
    """Whether each is inside."""
    return image._inside  # noqa: SLF001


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
