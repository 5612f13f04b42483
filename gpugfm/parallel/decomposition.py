"""Cuts the box into one block per rank."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..model import Grid
from .communicator import Communicator

HALO = 12  # the band's nine cells, and a stencil about a foot point at their far end
Piece = tuple[tuple[slice, ...], Any]  # where a rank's nodes lie in the whole grid, and their values


@dataclass(frozen=True)
class Axis:
    nodes: int  # distinct nodes in the whole box: a periodic axis does not repeat its first
    start: int  # the range that this rank owns
    stop: int
    periodic: bool
    lower: float
    spacing: float
    neighbours: tuple[int | None, int | None] = (None, None)  # the ranks below and above
    radial: bool = False  # whether it is the radius of a body of revolution

    @property
    def wraps(self) -> bool:
        """Periodic within this rank."""
        return self.periodic and self.neighbours == (None, None)

    def is_wall(self, end: int) -> bool:
        return not self.periodic and self.neighbours[end] is None


def choose_split(nodes: Sequence[int], ranks: int) -> tuple[int, ...]:
    """The ranks per axis that cut the least area. Among equals, leading axes are cut: their slabs are contiguous."""
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    able = [[p for p in divisors if p == 1 or n // p >= HALO] for n in nodes]
    splits = [split for split in itertools.product(*able) if math.prod(split) == ranks]
    if not splits:
        raise InputError(
            f"grid.cells: too few to split among {ranks} ranks, since a block needs {HALO} nodes "
            "along each axis that is cut. Use fewer ranks or more cells."
        )
    return min(splits, key=lambda split: (sum((p - 1) / n for n, p in zip(nodes, split, strict=True)), split[::-1]))


def own_axes(comm: Communicator, grid: Grid, periodic: Sequence[bool]) -> list[Axis]:
    """This rank's part of the grid."""
    nodes = [n - wraps for n, wraps in zip(grid.shape, periodic, strict=True)]
    first, *others = split_axes(comm, nodes, periodic, grid.lower, grid.spacing)
    return [replace(first, radial=grid.axisymmetric), *others]


def split_axes(
    comm: Communicator, nodes: Sequence[int], periodic: Sequence[bool], lower: Sequence[float], spacing: Sequence[float]
) -> list[Axis]:
    split = choose_split(nodes, comm.size)
    place = [int(i) for i in np.unravel_index(comm.rank, split)]
    axes = []
    for a, (n, parts, i) in enumerate(zip(nodes, split, place, strict=True)):
        ranks = {j: comm.rank + (j % parts - i) * math.prod(split[a + 1 :]) for j in (i - 1, i + 1)}
        below, above = (rank if parts > 1 and (periodic[a] or 0 <= j < parts) else None for j, rank in ranks.items())
        start, stop = n * i // parts, n * (i + 1) // parts
        axes.append(Axis(n, start, stop, periodic[a], lower[a], spacing[a], (below, above)))
    return axes
