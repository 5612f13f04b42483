"""One rank's nodes on a backend: launches, work arrays, halo exchange and global reductions.

Kernels see neither periodic walls nor other ranks: `exchange_halo` brings their values into the halo.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..parallel.communicator import Communicator
from ..parallel.decomposition import HALO, Axis, Piece
from .base import Backend, Task
from .fusion import Function, Selection, Totals, for_each
from .items import Item, Reduced
from .layout import Array, Layout
from .pool import Pool


def _range(b: Layout, i: Item, values: Array) -> Reduced:
    return [], [-1.0 * values[i], values[i]]


class Block(Layout):
    def __init__(self, backend: Backend, comm: Communicator, axes: Sequence[Axis], halo: int = HALO) -> None:
        super().__init__(axes, halo)
        self.backend, self.xp, self.comm, self.pool = backend, backend.xp, comm, Pool()

    def run(self, kernel: str, /, **arguments: Any) -> None:
        """Launches a kernel over the nodes, or over `count` items. Names in capitals are template arguments."""
        self.backend.bind(kernel, self, arguments)()

    def bind(self, kernel: str, /, **arguments: Any) -> Task:
        """The same launch, checked now, to be made later and as often as needed."""
        return self.backend.bind(kernel, self, arguments)

    def each(self, function: Function, count: int | None, *arguments: Any) -> None:
        """Launches function(block, i, *arguments) for i below `count` or, with None, for each node. See tracing.py."""
        for_each(self, function, count, arguments)

    def reduce(self, function: Function, count: int | None, *arguments: Any) -> Totals:
        """The same, for a function that returns a list of values to sum and a list to take the greatest of."""
        return Totals(self, function, count, arguments)

    def select(self, function: Function, count: int | None, *arguments: Any) -> Selection:
        return Selection(self, function, count, arguments)

    def halo_tasks(self, field: Array, width: int, axes: Sequence[int] = (0, 1, 2)) -> list[Task]:
        return [partial(self.exchange_halo, field, width, axes)] if self.has_halo else []

    def zeros(self, *components: int, dtype: Any = np.float64) -> Array:
        field = self.backend.zeros((*components, self.size), dtype)
        if self.axes[0].neighbours != (None, None):  # most fields use only a layer or two of the halo
            for planes in field.reshape(-1, self.shape[0], self.strides[0]):
                self.backend.seldom_used(planes[: self.owned[0].start])
                self.backend.seldom_used(planes[self.owned[0].stop :])
        return field

    def take(self, *components: int, dtype: type = np.float64) -> Array:
        """A field from the pool, to keep until a `pool.reclaim` leaves it out. Its values are stale."""
        return self.pool.take(self.zeros, components, dtype)

    @contextmanager
    def borrow(self, *components: int, dtype: type = np.float64) -> Iterator[Array]:
        """The same, for the length of a `with` block. After a failure it is the rollback that reclaims it."""
        field = self.take(*components, dtype=dtype)
        yield field
        self.pool.give_back(field)

    def column(self, name: str) -> Array:
        """A tuple of this block's, such as `spacing`, as a column to combine with lists of points."""
        if name not in self._columns:
            self._columns[name] = self.backend.asarray(np.array(getattr(self, name))[:, None])
        return self._columns[name]

    def nodes(self, window: Sequence[slice] | None = None) -> Array:
        """The flat indices of a box of nodes, by default of all that launches cover."""
        at = self.xp.zeros((), dtype=np.int64)
        for part, stride in zip(window or self.window, self.strides, strict=True):
            at = at[..., None] + self.xp.arange(part.start, part.stop, part.step or 1, dtype=np.int64) * stride
        return at.ravel()

    def position(self, nodes: Array) -> Array:
        """The position of flat indices, one row per axis."""
        points = self.xp.empty((self.dimension, len(nodes)))
        self.run("positions", count=len(nodes), nodes=nodes, points=points)
        return points

    def put(self, field: Array, nodes: Array, values: Array, factor: float = 1.0) -> None:
        """field[nodes] = factor * values, on all threads."""
        values = self.xp.ascontiguousarray(values)
        self.run("put_values", count=len(nodes), nodes=nodes, values=values, factor=factor, field=field)

    def copy(self, source: Array, out: Array) -> Array:
        """Copies a field with its halo, on all threads. Returns `out`."""
        self.grown(self.halo, self.halo).run("add_scaled", x=source, factor=0.0, y=source, out=out)
        return out

    def interpolate(self, field: Array, points: Array, order: int = 4, gradient: Array | None = None) -> Array:
        """The field at positions in cells, over `order` nodes per axis. A `gradient` is filled too."""
        out, points = self.xp.empty(points.shape[1]), self.xp.ascontiguousarray(points)
        variant = {"NODES": order, "SLOPES": gradient is not None}
        self.run("sample", count=len(out), points=points, field=field, value=out, gradient=gradient, **variant)
        return out

    def covers(self, nodes: Array) -> Array:
        position = self.position(nodes)
        return self.xp.all((position >= self.column("begin")) & (position < self.column("end")), axis=0)

    def wrapped(self, points: Array) -> Array:
        """Positions brought into the box along periodic axes."""
        if not any(axis.periodic for axis in self.axes):
            return points
        rows = zip(points, self.axes, self.first, strict=True)
        return self.xp.stack([(x + first) % axis.nodes - first if axis.periodic else x for x, axis, first in rows])

    def coordinates(self, points: Array) -> Array:
        return self.column("lower") + (self.wrapped(points) + self.column("first")) * self.column("spacing")

    def allreduce(self, values: Array | np.generic, how: str = "sum") -> Any:
        """The "sum", "min" or "max" of a small array over the ranks, on the host."""
        return self.comm.allreduce(self.backend.to_host(values), how)

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and greatest of the values on all ranks; (inf, -inf) if there are none."""
        least, most = self.reduce(_range, values.size, self.xp.ascontiguousarray(values).ravel()).maxima
        return -float(least), float(most)

    def range_of(self, field: Array) -> tuple[float, float]:
        """The same for a field's nodes."""
        least, most = self.reduce(_range, None, field).maxima
        return -float(least), float(most)

    def piece(self, field: Array) -> Piece:
        """A host copy of this rank's part of the user's grid. The field's halo must be filled."""
        where = tuple(slice(s.start + k, s.stop + k) for s, k in zip(self.with_repeats, self.first, strict=True))
        return where, self.backend.to_host(self.grid_of(field)[(..., *self.with_repeats)].copy())

    def scatter(self, whole: Any, field: Array) -> None:
        """Fills a field from anything on the user's grid that can be sliced, reading just this rank's part."""
        where = (slice(axis.start, axis.stop) for axis in self.axes)
        self.view(field)[...] = self.backend.asarray(whole[(..., *where)])
        self.exchange_halo(field)

    def clear_halo(self, field: Array) -> None:
        """Zeroes as much of the halo as sums over a whole field take in."""
        for a, axis in enumerate(self.axes):
            if a and not (axis.is_wall(0) and axis.is_wall(1)):
                for layers in (slice(self.owned[a].start), slice(self.owned[a].stop, None)):
                    self.grid_of(field)[(*[slice(None)] * a, layers)] = 0

    def exchange_halo(
        self, field: Array | list[Array], width: int | None = None, axes: Sequence[int] = (0, 1, 2)
    ) -> None:
        """Fills the halo, `width` layers deep and along these axes, from periodic images and from other ranks.

        A list of fields of one shape goes in one message.
        """
        if not self.has_halo:
            return
        grids, width = (
            [self.grid_of(one) for one in (field if isinstance(field, list) else [field])],
            width or self.halo,
        )
        for a in (a for a in axes if a < self.dimension):
            if self.axes[a].neighbours != (None, None):
                self._swap(
                    [[[grid[(..., *slab)] for grid in grids] for slab in self.slabs(a, end, width)] for end in (0, 1)],
                    a,
                )
            for grid, end in itertools.product(grids, (0, 1) if self.axes[a].wraps else ()):
                self._wrap(grid, a, end, width)

    def _swap(self, slabs: list[list[list[Array]]], a: int) -> None:
        """By end: the parts to send, and those to receive from the other end."""
        neighbours, alone = self.axes[a].neighbours, len(slabs[0][0]) == 1
        pairs = [[parts[0] if alone else self.xp.stack(parts) for parts in pair] for pair in slabs]
        self.comm.exchange(pairs, neighbours, self.backend)
        for end in (end for end in (0, 1) if not alone and neighbours[1 - end] is not None):
            for part, values in zip(slabs[end][1], pairs[end][1], strict=True):
                part[...] = values

    def _wrap(self, grid: Any, a: int, end: int, width: int) -> None:
        (own, halo), count, begin = self.slabs(a, end, width), self.axes[a].nodes, self.owned[a].start
        if count >= width:
            grid[(..., *halo)] = grid[(..., *own)]
            return
        for i in range(halo[a].start, halo[a].stop):
            grid[(..., *halo[:a], i, *halo[a + 1 :])] = grid[
                (..., *halo[:a], begin + (i - begin) % count, *halo[a + 1 :])
            ]
