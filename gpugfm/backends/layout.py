"""Where one rank's nodes, their halo and their padding lie in a field: a flat array, component first."""

import math
from collections.abc import Sequence
from operator import add, sub
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..parallel.decomposition import HALO, Axis
from .catalog import BLOCK

Array: TypeAlias = NDArray[Any]  # on a GPU it is CuPy's, which has the same interface
_LEAST_ROW = 8  # kernels read, with zero weight, past the end of a shorter axis


class Layout:
    def __init__(self, axes: Sequence[Axis], halo: int = HALO) -> None:
        self.axes, self.halo, self.dimension = tuple(axes), halo, len(axes)
        self.lower, self.spacing = tuple(axis.lower for axis in axes), tuple(axis.spacing for axis in axes)
        self.axisymmetric = axes[0].radial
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
        # The user's grid repeats a periodic axis's first node, which here lies in the halo.
        repeats = [axis.periodic and axis.stop == axis.nodes for axis in axes]
        self.with_repeats = tuple(slice(b, e + more) for b, e, more in zip(begin, end, repeats, strict=True))
        self.has_halo = not all(axis.is_wall(0) and axis.is_wall(1) for axis in axes)
        self._slabs: dict[tuple[int, int, int], Any] = {}
        self.cover(begin, end)

    def cover(self, begin: Sequence[int], end: Sequence[int]) -> None:
        self.begin, self.end = tuple(begin), tuple(end)
        self.extent = tuple(max(e - b, 0) for b, e in zip(begin, end, strict=True))
        self.count = math.prod(self.extent)
        self.window = tuple(map(slice, begin, end))
        self._columns: dict[str, Array] = {}
        vectors = self.strides, self.spacing, self.lower, begin, end, self.low, self.high, self.first, self.period
        self.struct = np.array([(self.size, *((*vector, 0)[:3] for vector in vectors), self.axisymmetric)], BLOCK)
        self.address = self.struct.ctypes.data

    def _alike(self) -> Self:
        part = object.__new__(type(self))  # copy.copy takes five times as long
        part.__dict__ = self.__dict__.copy()
        return part

    def _covering(self, begin: Sequence[int], end: Sequence[int]) -> Self:
        if self.begin == tuple(begin) and self.end == tuple(end):
            return self
        (part := self._alike()).cover(begin, end)
        return part

    def without(self, walls: Sequence[bool]) -> Self:
        """The same block, but its launches skip the walls that are flagged, in the order of the arms."""
        skip = [flag and self.axes[k // 2].is_wall(k % 2) for k, flag in enumerate(walls)]
        return self._covering(list(map(add, self.begin, skip[::2])), list(map(sub, self.end, skip[1::2])))

    def grown(self, below: int, above: int, but: int | None = None) -> Self:
        """The same block, but its launches go on into the halo, wherever they reach it now, `but` for one axis."""
        begin, end = list(self.begin), list(self.end)
        for a, (axis, owned) in enumerate(zip(self.axes, self.owned, strict=True)):
            if a == but:
                continue
            begin[a] -= below * (begin[a] == owned.start and not axis.is_wall(0))
            end[a] += above * (end[a] == owned.stop and not axis.is_wall(1))
        return self._covering(begin, end)

    def subrange(self, extent: Array, reach: int = 0, walled: bool = False) -> Self:
        """The same block, but its launches keep within `reach` of a range of global indices per axis.

        Periodic axes stay whole. If `walled`, kernels also take the ends of that range for walls.
        """
        low, high = list(self.low), list(self.high)
        for a, (axis, least, most) in enumerate(zip(self.axes, *extent.tolist(), strict=True)):
            if not axis.periodic:
                low[a] = int(min(max(least - reach - self.first[a], low[a]), high[a] + 1))
                high[a] = int(max(min(most + reach - self.first[a], high[a]), low[a] - 1))
        begin = list(map(max, self.begin, low))
        end = [max(min(e, last + 1), b) for b, e, last in zip(begin, self.end, high, strict=True)]
        if not walled:
            return self._covering(begin, end)
        part = self._alike()
        part.low, part.high = tuple(low), tuple(high)
        part.cover(begin, end)
        return part

    def grid_of(self, field: Array) -> Any:
        return field.reshape(field.shape[:-1] + self.shape)

    def view(self, field: Array) -> Array:
        """The nodes that launches cover, as a view with an axis per axis."""
        return self.grid_of(field)[(..., *self.window)]

    def lines(self) -> list[Any]:
        """The coordinates of the owned nodes along each axis, on the host."""
        return [axis.lower + np.arange(axis.start, axis.stop) * axis.spacing for axis in self.axes]

    def slabs(self, a: int, end: int, width: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The owned layers beside one end of an axis, and the halo layers beyond the other end.

        They span the halos of earlier axes, so halo_tasks axis by axis also fills edges and corners.
        They span an axis between two walls whole, so that slabs across the first axis are contiguous.
        """
        if (a, end, width) not in self._slabs:
            begin, stop = self.owned[a].start, self.owned[a].stop
            own = slice(stop - width, stop) if end else slice(begin, begin + width)
            halo = slice(begin - width, begin) if end else slice(stop, stop + width)
            spans = []
            for c, (axis, part) in enumerate(zip(self.axes, self.owned, strict=True)):
                reach = width * (c < a)
                span = slice(max(part.start - reach, self.low[c]), min(part.stop + reach, self.high[c] + 1))
                spans.append(slice(None) if axis.is_wall(0) and axis.is_wall(1) else span)
            self._slabs[a, end, width] = (*spans[:a], own, *spans[a + 1 :]), (*spans[:a], halo, *spans[a + 1 :])
        return self._slabs[a, end, width]
