import numpy as np

from ..base import Array
from ..block import Block


def _by_share(values: Array, shares: int) -> Array:
    return np.add.reduceat(values, len(values) * np.arange(shares) // shares)


def dots(b: Block, shares: int, w: Array, *rest: Array, count: int) -> None:
    for partial, v in zip(rest[-1], rest[:count], strict=False):
        partial[...] = _by_share(w * v, shares)


def combine(b: Block, shares: int, factors: Array, *rest: Array, count: int) -> None:
    w, partial = rest[-2:]
    w += sum(factor * v for factor, v in zip(factors, rest[:count], strict=False))
    partial[0] = _by_share(w * w, shares)


def blend(b: Block, shares: int, first: float, x: Array, second: float, y: Array, out: Array) -> None:
    out[...] = first * x if y is None else first * x + second * y
