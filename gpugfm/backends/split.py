"""Cuts the box into one block per rank, and puts fields back together."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.grid import Grid
from ..parallel import Communicator
from .base import Backend
from .block import HALO, Axis, Block

Piece = tuple[tuple[slice, ...], Any]  # where a rank's nodes lie in the whole grid, and their values


def choose_split(nodes: Sequence[int], ranks: int) -> tuple[int, ...]:
    """The ranks per axis that cut the least area. Among equals, leading axes are cut: their slabs are contiguous."""
    divisors = [n for n in range(1, ranks + 1) if ranks % n == 0]
    splits = [
        split
        for split in itertools.product(divisors, repeat=len(nodes))
        if math.prod(split) == ranks and all(p == 1 or n // p >= HALO for n, p in zip(nodes, split, strict=True))
    ]
    if not splits:
        raise InputError(
            f"grid.cells: too few to split among {ranks} ranks, since a block needs {HALO} nodes "
            "along each axis that is cut. Use fewer ranks or more cells."
        )
    return min(splits, key=lambda split: (sum((p - 1) / n for n, p in zip(nodes, split, strict=True)), split[::-1]))


def make_block(backend: Backend, comm: Communicator, grid: Grid, periodic: Sequence[bool]) -> Block:
    nodes = [n - wraps for n, wraps in zip(grid.shape, periodic, strict=True)]
    split = choose_split(nodes, comm.size)
    place = [int(i) for i in np.unravel_index(comm.rank, split)]
    axes = []
    for a, (n, parts, i) in enumerate(zip(nodes, split, place, strict=True)):
        below, above = (
            int(np.ravel_multi_index([*place[:a], j % parts, *place[a + 1 :]], split))
            if parts > 1 and (periodic[a] or 0 <= j < parts)
            else None
            for j in (i - 1, i + 1)
        )
        start, stop = n * i // parts, n * (i + 1) // parts
        axes.append(Axis(n, start, stop, periodic[a], grid.lower[a], grid.spacing[a], (below, above)))
    return Block(backend, comm, axes)


def piece_of(block: Block, field: Any) -> Piece:
    """A host copy of this rank's part of the user's grid, which repeats a periodic axis's first node.

    The field's halo must be filled.
    """
    extra = [axis.periodic and axis.stop == axis.nodes for axis in block.axes]
    local = tuple(slice(part.start, part.stop + e) for part, e in zip(block.owned, extra, strict=True))
    where = tuple(slice(axis.start, axis.stop + e) for axis, e in zip(block.axes, extra, strict=True))
    return where, block.backend.to_host(block.grid_of(field)[(..., *local)].copy())


def join(comm: Communicator, piece: Piece, shape: Sequence[int]) -> Any:
    """The whole field, on every rank."""
    if comm.size == 1:
        return piece[1]
    whole: Any = np.empty((*piece[1].shape[: -len(shape)], *shape), piece[1].dtype)
    for where, values in comm.allgather(piece):
        whole[(..., *where)] = values
    return whole


def scatter(block: Block, whole: Any, field: Any) -> None:
    """Fills a field from anything on the user's grid that can be sliced, reading just this rank's part."""
    where = tuple(slice(axis.start, axis.stop) for axis in block.axes)
    block.view(field)[...] = block.backend.asarray(whole[(..., *where)])
    block.exchange_halo(field)
