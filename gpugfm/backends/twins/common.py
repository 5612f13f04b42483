"""Nodes, neighbours and interpolation, for the twins."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import GhostedField
from ..block import Array, Block

OUTSIDE, CUT, NEAR, BAND = 1, 2, 4, 8
Reader = Callable[[Array], Array]


def position(b: Block, nodes: Array) -> Array:
    return np.array(np.unravel_index(nodes, b.shape))


def shifted(b: Block, field: Array, a: int, step: int) -> Array:
    """The view of a launch's nodes, moved along an axis."""
    window = [*b.window[:a], slice(b.begin[a] + step, b.end[a] + step), *b.window[a + 1 :]]
    return b.grid_of(field)[(..., *window)]


def line(b: Block, a: int) -> Array:
    """The positions of a launch's nodes along an axis, broadcastable against a view."""
    return np.arange(b.begin[a], b.end[a]).reshape([-1 if c == a else 1 for c in range(b.dimension)])


def exists(b: Block, a: int, i: Array) -> Array:
    return (i >= b.low[a]) & (i <= b.high[a])


def all_exist(b: Block, places: Array) -> Any:
    return ((places >= b.column("low")) & (places <= b.column("high"))).all(axis=0)


def arms(b: Block) -> Iterator[tuple[int, int, int]]:
    """Each arm's number, axis and direction."""
    return ((arm, arm // 2, arm % 2 * 2 - 1) for arm in range(2 * b.dimension))


def take(field: Array, at: Array) -> Array:
    """For reads whose result is discarded wherever the index means nothing."""
    return field.take(at, axis=-1, mode="clip") if field.size else np.zeros(field.shape[:-1] + at.shape, field.dtype)


def arm_is_cut(b: Block, nodes: Array, arm: int, kind: Array) -> Array:
    a, way = arm // 2, arm % 2 * 2 - 1
    return exists(b, a, position(b, nodes)[a] + way) & ((kind[nodes + way * b.strides[a]] ^ kind[nodes]) & OUTSIDE > 0)


def cube(b: Block, reach: int) -> Array:
    """The offsets within `reach` along every axis, one per row, the last axis fastest."""
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=b.dimension)))


def row_differences(nodes: Array, columns: Array, u: Array) -> Array:
    """What a stored row multiplies: u at the node, and then each column's u less that."""
    return np.concatenate([u[None, nodes], u[nodes + columns[1:]] - u[nodes]])


def key_offsets(b: Block, keys: Array) -> Array:
    return np.array([(keys >> 5 * a & 31) - 16 for a in range(b.dimension)])


def clamp(x: Array, low: Array | float, high: Array | float) -> Array:
    return np.fmin(np.fmax(x, low), high)


def minmod(a: Array, c: Array) -> Array:
    return np.where(a * c <= 0, 0.0, np.where(np.abs(a) < np.abs(c), a, c))


def line_weights(b: Block, a: int, wanted: Array, x: Array, points: int, order: int = 0) -> tuple[Array, Array]:
    """The start of the stencil along an axis, and the weights of a derivative of its interpolant."""
    points = min(points, b.high[a] - b.low[a] + 1)
    start = np.clip(wanted, b.low[a], b.high[a] - points + 1)
    weights = []
    for k in range(points):
        terms: list[Any] = [1.0, 0.0, 0.0]
        for m in set(range(points)) - {k}:
            for n in range(order, -1, -1):
                terms[n] = (terms[n] * (x - start - m) + n * terms[n - 1]) / (k - m)
        weights.append(terms[order] + 0 * x)
    return start, np.array(weights)


def confine(b: Block, points: Array) -> Array:
    axes = zip(points, b.period, b.begin, strict=False)
    rows = (x - n * np.floor((x - begin) / n) if n else x for x, n, begin in axes)
    return clamp(np.array(list(rows)), b.column("low"), b.column("high"))


class Stencil:
    def __init__(self, b: Block, points: Array, width: int) -> None:
        self.b, self.x, self.width = b, confine(b, points), width
        self.cell = np.minimum((self.x + 1e-9).astype(np.int64), b.column("high") - 1)
        self.corner = (self.cell * b.column("strides")).sum(axis=0)
        self._lines: dict[tuple[int, int], tuple[Array, Array]] = {}

    def _weights(self, a: int, order: int) -> tuple[Array, Array]:
        return line_weights(self.b, a, self.cell[a] - (self.width // 2 - 1), self.x[a], self.width, order)

    def _line(self, a: int, order: int) -> tuple[Array, Array]:
        if (a, order) not in self._lines:
            self._lines[a, order] = self._weights(a, order)
        return self._lines[a, order]

    def __call__(self, field: Array | Reader, *along: int) -> Array:
        """The interpolant, differentiated along these axes."""
        read = field if callable(field) else field.take

        def contract(a: int, at: Any) -> Any:
            if a == self.b.dimension:
                return read(at)
            start, weights = self._line(a, along.count(a))
            return sum(w * contract(a + 1, at + (start + k) * self.b.strides[a]) for k, w in enumerate(weights))

        return contract(0, 0)

    def corners(self) -> Iterator[tuple[Array, Array]]:
        """The position and flat index of each corner of the cell, the first axis fastest."""
        for offset in itertools.product((0, 1), repeat=self.b.dimension):
            yield self.cell + np.array(offset[::-1])[:, None], self.corner + np.dot(offset[::-1], self.b.strides)

    def range(self, read: Reader) -> tuple[Array, Array]:
        values = np.array([read(at) for _, at in self.corners()])
        return values.min(axis=0), values.max(axis=0)


@dataclass
class Sided:
    field: Array
    ghost: Array
    kind: Array
    slot: Array
    side: Array

    def __call__(self, at: Array) -> Array:
        values = self.field[at]
        across = np.flatnonzero(self.kind[at] & (OUTSIDE | NEAR) == (NEAR | (self.side ^ OUTSIDE)))
        values[across] = self.ghost[self.slot[at[across]]]
        return values


def u_on(side: Array, f: GhostedField) -> Sided:
    return Sided(f.u, f.ghosts[0], f.kind, f.slot, side)


def change_on(side: Array, f: GhostedField) -> Sided:
    return Sided(f.change, f.ghosts[2], f.kind, f.slot, side)


def second_difference(b: Block, a: int, i: Array, at: Array, read: Reader) -> Array:
    """At a wall, that of the node next to it."""
    centre = at + (np.clip(i, b.low[a] + 1, b.high[a] - 1) - i) * b.strides[a]
    return read(centre - b.strides[a]) - 2 * read(centre) + read(centre + b.strides[a])


def eno(cell: Stencil, field: Array) -> Array:
    b, value = cell.b, cell(field)
    for a in range(b.dimension):
        d2, size = np.zeros(len(value)), np.full(len(value), np.inf)
        for place, at in cell.corners():
            second = second_difference(b, a, place[a], at, field.take)
            better = (place[a] > b.low[a]) & (place[a] < b.high[a]) & (np.abs(second) < size * (1 - 1e-6))
            d2, size = np.where(better, second, d2), np.where(better, np.abs(second), size)
        within = cell.x[a] - cell.cell[a]
        value -= d2 * within * (1 - within) / 2
    return value
