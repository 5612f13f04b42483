import numpy as np

from ...base import Array
from ...block import Block


def _own(b: Block, field: Array) -> Array:
    return field[b.begin[0] * b.strides[0] : b.end[0] * b.strides[0]]


def _by_share(values: Array, shares: int) -> Array:
    edges = len(values) * np.arange(shares + 1) // shares
    return np.add.reduceat(np.append(values, 0), edges[:-1]) * (np.diff(edges) > 0)


def dots(b: Block, shares: int, w: Array, *rest: Array, count: int) -> None:
    for partial, v in zip(rest[-1], rest[:count], strict=False):
        partial[...] = _by_share(_own(b, w) * _own(b, v), shares)


def combine(b: Block, shares: int, factors: Array, *rest: Array, count: int) -> None:
    w, partial = _own(b, rest[-2]), rest[-1]
    w += sum(factor * _own(b, v) for factor, v in zip(factors, rest[:count], strict=False))
    partial[0] = _by_share(w * w, shares)


def blend(b: Block, shares: int, first: float, x: Array, second: float, y: Array, out: Array) -> None:
    _own(b, out)[...] = first * _own(b, x) + (0 if y is None else second * _own(b, y))


def add_scaled(b: Block, x: Array, factor: float, y: Array, out: Array) -> None:
    b.view(out)[...] = b.view(x) + factor * b.view(y)
