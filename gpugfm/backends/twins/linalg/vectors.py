import numpy as np

from ...block import Array, Block


def _own(b: Block, field: Array) -> Array:
    return field[b.begin[0] * b.strides[0] : b.end[0] * b.strides[0]]


def _by_share(values: Array, shares: int) -> Array:
    edges = len(values) * np.arange(shares + 1) // shares
    return np.add.reduceat(np.append(values, 0), edges[:-1]) * (np.diff(edges) > 0)


def dots(b: Block, count: int, w: Array, partial: Array, vectors: int, **v: Array) -> None:
    for k in range(vectors):
        partial[k] = _by_share(_own(b, w) * _own(b, v[f"v{k}"]), count)


def combine(b: Block, count: int, factors: Array, w: Array, partial: Array, vectors: int, **v: Array) -> None:
    w = _own(b, w)
    w += sum(factors[k] * _own(b, v[f"v{k}"]) for k in range(vectors))
    partial[0] = _by_share(w * w, count)


def blend(b: Block, first: float, square: Array, x: Array, second: float, y: Array, out: Array) -> None:
    if square is not None:
        first = 1 / np.sqrt(square[0]) if square[0] > 0 else 0.0
    _own(b, out)[...] = first * _own(b, x) + (0 if y is None else second * _own(b, y))


def add_scaled(b: Block, x: Array, factor: float, y: Array, out: Array) -> None:
    b.view(out)[...] = b.view(x) + factor * b.view(y)
