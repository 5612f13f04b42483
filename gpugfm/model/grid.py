"""The box and its nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, brief
from .checks import finite, flag, whole

Floats = NDArray[np.float64]
AXES = "xyz"
MOST_CELLS = 2**30


def _entries(key: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple) and getattr(values, "ndim", 0) != 1:
        raise InputError(f"{key}: expected one number per axis, such as (0, 0), got {brief(values)}.")
    return list(values)


@dataclass(frozen=True, init=False)
class Grid:
    """A 2D or 3D box, cut into `cells` along each axis. Values live on the nodes.

    An `axisymmetric` grid stands for a body of revolution about the y axis, so x is the radius.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    axisymmetric: bool = False

    def __init__(
        self, lower: Sequence[float], upper: Sequence[float], cells: int | Sequence[int], axisymmetric: bool = False
    ) -> None:
        low = tuple(finite("grid.lower", x) for x in _entries("grid.lower", lower))
        high = tuple(finite("grid.upper", x) for x in _entries("grid.upper", upper))
        if len(low) not in (2, 3):
            raise InputError(f"grid.lower: a box has 2 or 3 axes, got {len(low)}.")
        per_axis = isinstance(cells, list | tuple) or getattr(cells, "ndim", 0) > 0
        counts: list[Any] = _entries("grid.cells", cells) if per_axis else [cells] * len(low)
        for key, values in (("upper", high), ("cells", counts)):
            if len(values) != len(low):
                raise InputError(f"grid.{key}: has {len(values)} entries, but grid.lower has {len(low)}.")
        counts = [whole("grid.cells", n, 2) for n in counts]
        for axis, start, stop, count in zip(AXES, low, high, counts, strict=False):
            if stop <= start:
                raise InputError(f"grid.upper: must exceed grid.lower along {axis}, but {stop:g} <= {start:g}.")
            if count > MOST_CELLS:
                raise InputError(f"grid.cells: at most {MOST_CELLS} per axis, got {count:g}.")
            spacing = (stop - start) / count
            if not 1e-60 < spacing < 1e60 or spacing < 1e-11 * max(abs(start), abs(stop)):
                raise InputError(
                    f"grid: a spacing of {spacing:g} along {axis} is beyond double precision here. "
                    "Change the units, or move the box nearer to the origin."
                )
        if flag("grid.axisymmetric", axisymmetric):
            if len(low) != 2:
                raise InputError("grid.axisymmetric: needs a 2D box, whose x is the radius and whose y is the axis.")
            if low[0] < 0:
                raise InputError(f"grid.lower: x is the radius, so it starts at 0 or beyond, not at {low[0]:g}.")
            object.__setattr__(self, "axisymmetric", True)
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)
        object.__setattr__(self, "cells", tuple(counts))

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.cells)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple((b - a) / n for a, b, n in zip(self.lower, self.upper, self.cells, strict=True))

    def coordinates(self) -> tuple[NDArray[np.float64], ...]:
        """The nodes' coordinates, as one broadcastable array per axis."""
        lines = (np.linspace(a, b, n) for a, b, n in zip(self.lower, self.upper, self.shape, strict=True))
        return tuple(np.meshgrid(*lines, indexing="ij", sparse=True))


def has_axis(grid: Grid) -> bool:
    """Whether the wall x_low is the axis of revolution."""
    return grid.axisymmetric and grid.lower[0] == 0


def box_volume(grid: Grid) -> float:
    girth = math.pi * (grid.lower[0] + grid.upper[0]) if grid.axisymmetric else 1.0
    return girth * math.prod(high - low for low, high in zip(grid.lower, grid.upper, strict=True))


def wall_names(dimension: int) -> list[str]:
    """In the order of a node's arms."""
    return [f"{axis}_{end}" for axis in AXES[:dimension] for end in ("low", "high")]
