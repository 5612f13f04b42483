from typing import Any

import numpy as np

from ...base import Array
from ...block import Block
from ..common import OUTSIDE, arms, exists, line, shifted
from ..diffusion.rows import differences


def _finish(
    pick: Any, x: Array, product: Array, rhs: Array, gain: Array, keep: float, weight: float, mode: int
) -> Array:
    if mode == 0:
        return product
    return keep * pick(x) + weight * (pick(rhs) - product) if mode == 1 else pick(gain) * (pick(rhs) - product)


def _neighbour(b: Block, field: Array, a: int, way: int) -> Array:
    return np.where(exists(b, a, line(b, a) + way), shifted(b, field, a, way), shifted(b, field, a, -way))


def uniform_stencil(
    b: Block,
    box: Block,
    kind: Array,
    excess_inside: float,
    excess_outside: float,
    x: Array,
    rhs: Array,
    gain: Array,
    keep: float,
    weight: float,
    out: Array,
    mode: int,
) -> None:
    x, total = x.astype(out.dtype, copy=False), sum(2 / h**2 for h in b.spacing)
    excess = np.where(b.view(kind) & OUTSIDE, out.dtype.type(excess_outside), out.dtype.type(excess_inside))
    drop = sum((b.view(x) - _neighbour(b, x, a, way)) / (b.spacing[a] ** 2 * total) for _, a, way in arms(b))
    b.view(out)[...] = _finish(b.view, x, excess * b.view(x) + (1 - excess) * drop, rhs, gain, keep, weight, mode)


def _faces(b: Block, mu: Array) -> list[Array]:
    return [(b.view(mu) + _neighbour(b, mu, a, way)) / (2 * b.spacing[a] ** 2) for _, a, way in arms(b)]


def varied_stencil(
    b: Block,
    mu: Array,
    mass: Array,
    x: Array,
    rhs: Array,
    gain: Array,
    keep: float,
    weight: float,
    out: Array,
    mode: int,
) -> None:
    faces, x = _faces(b, mu), x.astype(float, copy=False)
    product = b.view(mass) * b.view(x) + sum(faces[k] * (b.view(x) - _neighbour(b, x, a, way)) for k, a, way in arms(b))
    b.view(out)[...] = _finish(b.view, x, product / (b.view(mass) + sum(faces)), rhs, gain, keep, weight, mode)


def inverse_diagonal(b: Block, mu: Array, mass: Array, out: Array) -> None:
    b.view(out)[...] = 1 / (b.view(mass) + sum(_faces(b, mu)))


def face_stencil(
    b: Block,
    faces: Array,
    mass: Array,
    x: Array,
    rhs: Array,
    diagonal: Array,
    keep: float,
    weight: float,
    out: Array,
    mode: int,
) -> None:
    flows = (shifted(b, faces[a], a, min(way, 0)) * (b.view(x) - shifted(b, x, a, way)) for _, a, way in arms(b))
    product = (b.view(mass) * b.view(x) + sum(flows)) / b.view(diagonal)
    b.view(out)[...] = _finish(b.view, x, product, rhs, diagonal, keep, weight, mode)


def apply_rows(
    b: Block,
    count: int,
    nodes: Array,
    width: int,
    columns: Array,
    rows: Array,
    x: Array,
    rhs: Array,
    gain: Array,
    keep: float,
    weight: float,
    out: Array,
    mode: int,
) -> None:
    product = (rows * differences(nodes, columns, x.astype(out.dtype, copy=False))).sum(axis=0)
    out[nodes] = _finish(lambda field: field[nodes], x, product, rhs, gain, keep, weight, mode)


def right_side(
    b: Block,
    kind: Array,
    source: Array,
    keep_inside: float,
    keep_outside: float,
    weight_inside: float,
    weight_outside: float,
    rhs: Array,
) -> None:
    outside = b.view(kind) & OUTSIDE
    b.view(rhs)[...] *= np.where(outside, keep_outside, keep_inside)
    b.view(rhs)[...] += np.where(outside, weight_outside, weight_inside) * b.view(source)
