"""One rank's nodes, with the halo about them. Fields on it are flat arrays, component first.

Kernels see neither periodic walls nor other ranks: `fill` brings their values into the halo, and
`total` makes sums global.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..parallel import Communicator
from .base import Array, Backend, Task
from .catalog import BLOCK

HALO = 12  # the band's nine cells, and a stencil about a foot point at their far end
_LEAST_ROW = 8  # kernels read, with zero weight, past the end of a shorter axis


@dataclass(frozen=True)
class Axis:
    nodes: int  # distinct nodes in the whole box: a periodic axis does not repeat its first
    start: int  # the range that this rank owns
    stop: int
    periodic: bool
    lower: float
    spacing: float
    neighbours: tuple[int | None, int | None] = (None, None)  # the ranks below and above

    @property
    def wraps(self) -> bool:
        """Periodic within this rank."""
        return self.periodic and self.neighbours == (None, None)

    def is_wall(self, end: int) -> bool:
        return not self.periodic and self.neighbours[end] is None


class Block:
    def __init__(self, backend: Backend, comm: Communicator, axes: Sequence[Axis], halo: int = HALO) -> None:
        self.backend, self.xp, self.comm = backend, backend.xp, comm
        self.axes, self.halo, self.dimension = tuple(axes), halo, len(axes)
        self.spacing = tuple(axis.spacing for axis in axes)
        pads = [[1 if axis.is_wall(end) else halo for end in (0, 1)] for axis in axes]
        begin = [pad[0] for pad in pads]
        end = [pad[0] + axis.stop - axis.start for pad, axis in zip(pads, axes, strict=True)]
        pads[0][1] += not axes[0].is_wall(1)  # a vector load at the very last node stays in the array
        self.shape = tuple(max(e + pad[1], _LEAST_ROW) for e, pad in zip(end, pads, strict=True))
        self.size = math.prod(self.shape)
        self.strides = tuple(math.prod(self.shape[a + 1 :]) for a in range(self.dimension))
        self.low = tuple(int(axis.is_wall(0)) for axis in axes)
        self.high = tuple(e - 1 + (0 if axis.is_wall(1) else halo) for e, axis in zip(end, axes, strict=True))
        self.first = tuple(axis.start - b for axis, b in zip(axes, begin, strict=True))
        self.period = tuple(axis.nodes * axis.wraps for axis in axes)
        self.owned = tuple(map(slice, begin, end))
        self.has_halo = not all(axis.is_wall(0) and axis.is_wall(1) for axis in axes)
        self._slabs: dict[tuple[int, int, int], Any] = {}
        self._cover(begin, end)

    def _cover(self, begin: Sequence[int], end: Sequence[int]) -> None:
        self.begin, self.end = tuple(begin), tuple(end)
        self.extent = tuple(max(e - b, 0) for b, e in zip(begin, end, strict=True))
        self.count = math.prod(self.extent)
        self.window = tuple(map(slice, begin, end))
        self._columns: dict[str, Array] = {}
        self.struct = np.zeros(1, BLOCK)
        self.struct["size"] = self.size
        self.struct["stride"][0, : self.dimension] = self.strides
        self.struct["lower"][0, : self.dimension] = [axis.lower for axis in self.axes]
        for name in ("spacing", "begin", "end", "low", "high", "first", "period"):
            self.struct[name][0, : self.dimension] = getattr(self, name)
        self.address = self.struct.ctypes.data

    def without(self, walls: Sequence[bool]) -> "Block":
        """The same block, but its launches skip the walls that are flagged, in the order of the arms."""
        part = copy.copy(self)
        part._cover(
            [b + (walls[2 * a] and self.axes[a].is_wall(0)) for a, b in enumerate(self.begin)],
            [e - (walls[2 * a + 1] and self.axes[a].is_wall(1)) for a, e in enumerate(self.end)],
        )
        return part

    def subrange(self, extent: Any, reach: int = 0, walled: bool = False) -> "Block":
        """The same block, but its launches keep within `reach` of a range of global indices per axis.

        Periodic axes stay whole. If `walled`, kernels also take the ends of that range for walls.
        """
        part, low, high = copy.copy(self), list(self.low), list(self.high)
        for a, axis in enumerate(self.axes):
            if not axis.periodic:
                low[a] = int(min(max(extent[0][a] - reach - self.first[a], low[a]), high[a] + 1))
                high[a] = int(max(min(extent[1][a] + reach - self.first[a], high[a]), low[a] - 1))
        if walled:
            part.low, part.high = tuple(low), tuple(high)
        begin = list(map(max, self.begin, low))
        part._cover(begin, [max(min(e, last + 1), b) for b, e, last in zip(begin, self.end, high, strict=True)])
        return part

    def run(self, kernel: str, *arguments: Any, **options: Any) -> None:
        """Launches a kernel over the nodes, or over a list whose length is the first argument."""
        self.backend.bind(kernel, self, arguments, options)()

    def bind(self, kernel: str, *arguments: Any, **options: Any) -> Task:
        """The same launch, checked now, to be made later and as often as needed."""
        return self.backend.bind(kernel, self, arguments, options)

    def halo_tasks(self, field: Array, width: int) -> list[Task]:
        return [partial(self.exchange_halo, field, width)] if self.has_halo else []

    def zeros(self, *components: int, dtype: Any = np.float64) -> Array:
        field = self.backend.zeros((*components, self.size), dtype)
        if self.axes[0].neighbours != (None, None):  # most fields use only a layer or two of the halo
            for planes in field.reshape(-1, self.shape[0], self.strides[0]):
                self.backend.seldom_used(planes[: self.owned[0].start])
                self.backend.seldom_used(planes[self.owned[0].stop :])
        return field

    def grid_of(self, field: Array) -> Array:
        return field.reshape(field.shape[:-1] + self.shape)

    def view(self, field: Array) -> Array:
        """The nodes that launches cover, as a view with an axis per axis."""
        return self.grid_of(field)[(..., *self.window)]

    def column(self, name: str) -> Array:
        """A tuple of this block's, such as `spacing`, as a column to combine with lists of points."""
        if name not in self._columns:
            values = [axis.lower for axis in self.axes] if name == "lower" else getattr(self, name)
            self._columns[name] = self.backend.asarray(np.array(values)[:, None])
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
        self.run("positions", len(nodes), nodes, points)
        return points

    def put(self, field: Array, nodes: Array, values: Array, factor: float = 1.0) -> None:
        """field[nodes] = factor * values, on all threads."""
        self.run("put_values", len(nodes), nodes, self.xp.ascontiguousarray(values), factor, field)

    def copy(self, source: Array, field: Array) -> None:
        """Copies the nodes that launches cover, on all threads, and fills the halo."""
        self.run("add_scaled", source, 0.0, source, field)
        self.exchange_halo(field)

    def interpolate(self, field: Array, points: Array, order: int = 4, gradient: Array = None) -> Array:
        """The field at positions in cells, over `order` nodes per axis. A `gradient` is filled too."""
        out, points = self.xp.empty(points.shape[1]), self.xp.ascontiguousarray(points)
        self.run("sample", len(out), points, field, out, gradient, POINTS=order, SLOPES=gradient is not None)
        return out

    def covers(self, nodes: Array) -> Array:
        position = self.position(nodes)
        return ((position >= self.column("begin")) & (position < self.column("end"))).all(axis=0)

    def wrapped(self, points: Array) -> Array:
        """Positions brought into the box along periodic axes."""
        if not any(axis.periodic for axis in self.axes):
            return points
        rows = zip(points, self.axes, self.first, strict=True)
        return self.xp.stack(
            [(row + first) % axis.nodes - first if axis.periodic else row for row, axis, first in rows]
        )

    def coordinates(self, points: Array) -> Array:
        return self.column("lower") + (self.wrapped(points) + self.column("first")) * self.column("spacing")

    def lines(self) -> list[Any]:
        """The coordinates of the owned nodes along each axis, on the host."""
        return [axis.lower + np.arange(axis.start, axis.stop) * axis.spacing for axis in self.axes]

    def allreduce(self, values: Array, how: str = "sum") -> Any:
        """The "sum", "min" or "max" of a small array over the ranks, on the host."""
        return self.comm.allreduce(self.backend.to_host(values), how)

    def extremes(self, values: Array) -> tuple[float, float]:
        """The least and greatest of the values on all ranks; (inf, -inf) if there are none."""
        xp = self.xp
        local = self.backend.to_host(xp.stack([-values.min(), values.max()])) if values.size else np.full(2, -np.inf)
        least, most = self.comm.allreduce(local, "max")
        return -float(least), float(most)

    def slabs(self, a: int, end: int, width: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The owned layers beside one end of an axis, and the halo layers beyond the other end.

        They span the halos of earlier axes, so halo_tasks axis by axis also fills edges and corners.
        They span an axis between two walls whole, so that slabs across the first axis are contiguous.
        """
        if (a, end, width) not in self._slabs:
            begin, stop = self.owned[a].start, self.owned[a].stop
            own = slice(stop - width, stop) if end else slice(begin, begin + width)
            halo = slice(begin - width, begin) if end else slice(stop, stop + width)
            spans = [
                slice(None)
                if axis.is_wall(0) and axis.is_wall(1)
                else slice(max(part.start - width * (c < a), low), min(part.stop + width * (c < a), high + 1))
                for c, (axis, part, low, high) in enumerate(
                    zip(self.axes, self.owned, self.low, self.high, strict=True)
                )
            ]
            self._slabs[a, end, width] = (*spans[:a], own, *spans[a + 1 :]), (*spans[:a], halo, *spans[a + 1 :])
        return self._slabs[a, end, width]

    def exchange_halo(self, field: Array, width: int | None = None) -> None:
        """Fills the halo, `width` layers deep, from periodic images and from other ranks."""
        if not self.has_halo:
            return
        grid, width = self.grid_of(field), width or self.halo
        for a, axis in enumerate(self.axes):
            if axis.neighbours != (None, None):
                slabs = [[grid[(..., *slab)] for slab in self.slabs(a, end, width)] for end in (0, 1)]
                self.comm.exchange(slabs, axis.neighbours, self.backend)
            for end in (0, 1) if axis.wraps else ():
                own, halo = self.slabs(a, end, width)
                if axis.nodes >= width:
                    grid[(..., *halo)] = grid[(..., *own)]
                    continue
                begin = self.owned[a].start
                for i in range(halo[a].start, halo[a].stop):
                    source = begin + (i - begin) % axis.nodes
                    grid[(..., *halo[:a], i, *halo[a + 1 :])] = grid[(..., *halo[:a], source, *halo[a + 1 :])]


class NodeList:
    """A list of owned nodes, with a map from each node to its place in the list.

    The map covers the halo too. There it leads to the periodic image's entry, or to an entry that
    `with_halo` appends from another rank.
    """

    def __init__(self, block: Block, nodes: Array, place: Array, kind: Array, bit: int, width: int) -> None:
        xp = block.xp
        self.block, self.nodes, self.count = block, nodes, len(nodes)
        self.total = self.count
        self._swaps: list[tuple[tuple[int | None, int | None], list[tuple[Array, slice]]]] = []
        place[nodes] = xp.arange(self.count, dtype=np.int32)
        if block.comm.size == 1:
            block.exchange_halo(place, width)
            return
        places, kinds = block.grid_of(place), block.grid_of(kind)
        for a, axis in enumerate(block.axes):
            ends = []
            for end in (0, 1):
                own, halo = block.slabs(a, end, width)
                to, source = axis.neighbours[end], axis.neighbours[1 - end]
                if axis.wraps:
                    begin = block.owned[a].start
                    images = begin + (xp.arange(halo[a].start, halo[a].stop) - begin) % axis.nodes
                    places[halo] = places[(*halo[:a], images, *halo[a + 1 :])]
                sent = xp.zeros(0, dtype=np.int32) if to is None else places[own][kinds[own] & bit > 0]
                first = self.total
                if source is not None:
                    listed = kinds[halo] & bit > 0
                    self.total += int(xp.count_nonzero(listed))
                    places[halo][listed] = xp.arange(first, self.total, dtype=np.int32)
                ends.append((sent, slice(first, self.total)))
            if axis.neighbours != (None, None):
                self._swaps.append((axis.neighbours, ends))

    def with_halo(self, table: Array) -> Array:
        """The table, whose last axis follows the list, with the halo's entries appended."""
        if not self._swaps:
            return table
        whole = self.block.xp.empty((*table.shape[:-1], self.total), dtype=table.dtype)
        whole[..., : self.count] = table
        for neighbours, ends in self._swaps:
            pairs = [[self.block.xp.take(whole, sent, axis=-1), whole[..., part]] for sent, part in ends]
            self.block.comm.exchange(pairs, neighbours, self.block.backend)
        return whole
