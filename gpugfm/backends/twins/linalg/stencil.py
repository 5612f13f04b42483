from typing import Any

import numpy as np

from ...arguments import ByPhase, Sweep
from ...block import Array, Block
from ...items import arm_girth
from ..common import OUTSIDE, arms, exists, line, row_differences, shifted


def _finish(pick: Any, s: Sweep, x: Array, product: Array, mode: int) -> Array:
    if mode == 0:
        return product
    residual = pick(s.rhs) - product
    return s.keep * pick(x) + s.weight * residual if mode == 1 else pick(s.gain) * residual


def _neighbour(b: Block, field: Array, a: int, way: int) -> Array:
    return np.where(exists(b, a, line(b, a) + way), shifted(b, field, a, way), shifted(b, field, a, -way))


def uniform_stencil(b: Block, kind: Array, excesses: ByPhase, sweep: Sweep, mode: int) -> None:
    dtype = sweep.out.dtype
    x, total = sweep.x.astype(dtype, copy=False), sum(2 / h**2 for h in b.spacing)
    excess = np.where(b.view(kind) & OUTSIDE, dtype.type(excesses.outside), dtype.type(excesses.inside))
    drop = sum((b.view(x) - _neighbour(b, x, a, way)) / (b.spacing[a] ** 2 * total) for _, a, way in arms(b))
    b.view(sweep.out)[...] = _finish(b.view, sweep, x, excess * b.view(x) + (1 - excess) * drop, mode)


def _faces(b: Block, mu: Array) -> list[Array]:
    return [
        (b.view(mu) + _neighbour(b, mu, a, way)) / (2 * b.spacing[a] ** 2) * arm_girth(b, k, line(b, 0))
        for k, a, way in arms(b)
    ]


def varied_stencil(b: Block, mu: Array, mass: Array, sweep: Sweep, mode: int) -> None:
    faces, x = _faces(b, mu), sweep.x.astype(float, copy=False)
    product = b.view(mass) * b.view(x) + sum(faces[k] * (b.view(x) - _neighbour(b, x, a, way)) for k, a, way in arms(b))
    b.view(sweep.out)[...] = _finish(b.view, sweep, x, product / (b.view(mass) + sum(faces)), mode)


def inverse_diagonal(b: Block, mu: Array, mass: Array, out: Array) -> None:
    b.view(out)[...] = 1 / (b.view(mass) + sum(_faces(b, mu)))


def face_stencil(b: Block, faces: Array, mass: Array, diagonal: Array, sweep: Sweep, mode: int) -> None:
    x = sweep.x.astype(sweep.out.dtype, copy=False)
    flows = (shifted(b, faces[a], a, min(way, 0)) * (b.view(x) - shifted(b, x, a, way)) for _, a, way in arms(b))
    product = (b.view(mass) * b.view(x) + sum(flows)) / b.view(diagonal)
    b.view(sweep.out)[...] = _finish(b.view, sweep, x, product, mode)


def apply_rows(b: Block, nodes: Array, columns: Array, rows: Array, sweep: Sweep, mode: int) -> None:
    product = (rows * row_differences(nodes, columns, sweep.x.astype(sweep.out.dtype, copy=False))).sum(axis=0)
    sweep.out[nodes] = _finish(lambda field: field[nodes], sweep, sweep.x, product, mode)


def right_side(b: Block, kind: Array, source: Array, keep: ByPhase, weight: ByPhase, rhs: Array) -> None:
    outside = b.view(kind) & OUTSIDE
    b.view(rhs)[...] *= np.where(outside, keep.outside, keep.inside)
    b.view(rhs)[...] += np.where(outside, weight.outside, weight.inside) * b.view(source)
