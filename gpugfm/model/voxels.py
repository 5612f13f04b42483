"""Turns voxels into a level set on the nodes. All is in units of a voxel, so that voxels need not be cubes."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import CoarseGridWarning
from .grid import Floats, Grid

Mask = NDArray[np.bool_]
MARGIN = 8  # voxels beyond the box: the reach of the smoothing
TIE = 1e-4  # voxels: a node on a face between two belongs to the upper one
THIN_SHARE = 0.05  # of the rarer phase's voxels: with more that are one thick, a coarser grid gives a warning


def voxel_level_set(
    inside: Mask, smooth: bool, grid: Grid, lines: Sequence[Floats], periodic: Sequence[bool]
) -> Floats:
    extent = np.subtract(grid.upper, grid.lower)
    if inside.all() or not inside.any():
        return np.full([len(line) for line in lines], float(extent.max()) * (-1 if inside.any() else 1))
    voxel, cells_per_voxel = extent / inside.shape, np.divide(grid.cells, inside.shape)
    for a, wraps in enumerate(periodic):
        widths = [(MARGIN, MARGIN) if c == a else (0, 0) for c in range(inside.ndim)]
        inside = np.pad(inside, widths, mode="wrap") if wraps else np.pad(inside, widths, mode="symmetric")
    # The transform measures between centres, and the surface lies half a voxel short of those.
    depth = ndimage.distance_transform_edt(inside) + ndimage.distance_transform_edt(~inside)
    stepped = np.where(inside, 0.5 - depth, depth - 0.5)
    differs = np.array([[np.roll(inside, way, a) != inside for way in (-1, 1)] for a in range(inside.ndim)])
    box = (slice(MARGIN, -MARGIN),) * inside.ndim
    one_thick: Any = differs.all(axis=1)
    _warn_of_lost_features(one_thick[cells_per_voxel < 1].any(axis=0)[box], inside[box], grid)
    centres = [(line - grid.lower[a]) / voxel[a] - 0.5 + MARGIN for a, line in enumerate(lines)]
    places = np.array(np.meshgrid(*centres, indexing="ij"))
    # With whole cells to a voxel, nodes lie on the voxels' faces, where they cannot tell a corner or a feature one cell
    # thick from its surroundings. There they look half a cell further up.
    half_cell = np.where(cells_per_voxel % 1 == 0, 0.5 / cells_per_voxel, 0).reshape(-1, *[1] * inside.ndim)
    missed = one_thick[cells_per_voxel == 1].any(axis=0)
    if smooth:
        if missed.any():
            places += half_cell * ndimage.map_coordinates(_about(missed), places, order=1)
        level = ndimage.map_coordinates(_smoothed(stepped, one_thick.any(axis=0)), places, order=1)
    else:
        has_corners = (differs.any(axis=1).sum(axis=0) > 1)[box].any()
        level = _to_boxes(inside, stepped, places + (half_cell if has_corners or missed[box].any() else 0))
    return np.asarray(level * voxel.min())


def _warn_of_lost_features(lost: Mask, inside: Mask, grid: Grid) -> None:
    if lost.sum() > THIN_SHARE * min(inside.sum(), (~inside).sum()):
        warnings.warn(
            f"level_set: the image has features one voxel thick, which {grid.cells} cells cannot hold. "
            f"Use a cell for each of its {inside.shape} voxels, or more.",
            CoarseGridWarning,
            stacklevel=2,
        )


def _about(marked: Mask) -> Floats:
    """1 within two voxels of the marked ones, falling to 0 over the next three."""
    return np.asarray(ndimage.uniform_filter(ndimage.maximum_filter(marked, 7).astype(float), 3))


def _smoothed(stepped: Floats, one_thick: Mask) -> Floats:
    """The staircase overstates a sphere's area by 9%, so it is smoothed over a voxel, but not where it is thin."""
    # One Gaussian would shrink a curved surface; adding back its smoothed residual cancels that to leading order.
    once = ndimage.gaussian_filter(stepped, 1.0, mode="nearest")
    smooth, side = 2 * once - ndimage.gaussian_filter(once, 1.0, mode="nearest"), np.sign(stepped)
    deepest = np.where(side > 0, ndimage.maximum_filter(stepped, 7), -ndimage.minimum_filter(stepped, 7))
    smooth += _about(one_thick | (deepest < 1.6)) * (stepped - smooth)  # up to four voxels thick
    return np.asarray(side * np.maximum(side * smooth, 0.02))  # no voxel's centre changes side


def _to_boxes(inside: Mask, stepped: Floats, places: Floats) -> Floats:
    """The distance to the nearest voxel of the other phase, each being a box. It is exact up to one voxel."""
    places = places + TIE
    own = np.floor(places + 0.5).astype(np.intp)
    side, within, nearest = inside[tuple(own)], places - own, np.full(places.shape[1:], np.inf)
    for offset in itertools.product((-1, 0, 1), repeat=inside.ndim):
        squared = sum((0.5 - step * part) ** 2 for step, part in zip(offset, within, strict=True) if step)
        other = inside[tuple(index + step for index, step in zip(own, offset, strict=True))] != side
        nearest = np.where(other, np.minimum(nearest, squared), nearest)
    distance = np.where(
        nearest < 1, np.sqrt(nearest), np.maximum(abs(ndimage.map_coordinates(stepped, places, order=1)), 1)
    )
    return np.where(side, -distance, distance)
