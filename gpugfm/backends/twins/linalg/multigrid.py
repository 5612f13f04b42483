import math
from typing import Any

import numpy as np

from ...arguments import ByPhase, Faces, Transfer
from ...block import Array, Block
from ...items import face_girth, mean_girth
from ..common import OUTSIDE, line, shifted


def finest_faces(b: Block, kind: Array, mu: Array, mass: Array, mus: ByPhase, masses: ByPhase, out: Faces) -> None:
    outside = b.view(kind) & OUTSIDE
    shares = [np.where((line(b, a) == b.low[a]) | (line(b, a) == b.high[a]), 0.5, 1) for a in range(b.dimension)]
    volume = math.prod(shares)
    b.view(out.mass)[...] = (
        volume * mean_girth(b, line(b, 0)) * np.where(outside, *masses[::-1]) * (1 if mass is None else b.view(mass))
    )
    for a, h in enumerate(b.spacing):
        face = (
            volume
            / shares[a]
            * np.where(outside, mus.outside, mus.inside)
            / h**2
            * face_girth(b, 2 * a + 1, line(b, 0))
        )
        if mu is not None:
            face = face * (b.view(mu) + shifted(b, mu, a, 1)) / 2
        b.view(out.faces[a])[...] = np.where(line(b, a) == b.high[a], 0, face)


def face_diagonal(b: Block, faces: Array, mass: Array, diagonal: Array) -> None:
    b.view(diagonal)[...] = b.view(mass) + sum(b.view(face) + shifted(b, face, a, -1) for a, face in enumerate(faces))


def _counterpart(b: Block, other: Block, axis: int, index: Array) -> Any:
    places = (index if a == axis else line(b, a) + b.first[a] for a in range(b.dimension))
    return sum((i - first) * stride for i, first, stride in zip(places, other.first, other.strides, strict=True))


def _even_nodes(b: Block, fine: Block, axis: int) -> tuple[Array, Array, int]:
    index = 2 * (line(b, axis) + b.first[axis])
    return index, _counterpart(b, fine, axis, index), fine.strides[axis]


def transfer_weights(b: Block, fine: Block, count: int, wraps: int, level: Faces, t: Transfer, axis: int) -> None:
    (index, at, step), along, mass = _even_nodes(b, fine, axis), level.faces[axis], level.mass
    lower = along[at - step] / (along[at - step] + along[at - 2 * step] + mass[at - step] + 1e-30)
    upper = along[at] / (along[at] + along[at + step] + mass[at + step] + 1e-30)
    b.view(t.below)[...] = np.where((index > 0) | bool(wraps), lower, 0)
    b.view(t.above)[...] = np.where(index + 1 < count, upper, 0)


def coarsen(b: Block, fine: Block, count: int, level: Faces, t: Transfer, out: Faces, axis: int) -> None:
    (index, at, step), (faces, mass), (below, above) = _even_nodes(b, fine, axis), level, t
    b.view(out.mass)[...] = mass[at] + b.view(below) * mass[at - step] + b.view(above) * mass[at + step]
    for a, f in enumerate(faces):
        if a == axis:
            face = np.where(index + 1 < count, b.view(above) * f[at + step], f[at])
        else:
            face = f[at]
            for w, way, further in ((below, -step, index - 2 >= fine.first[axis]), (above, step, index + 1 < count)):
                ends = b.view(w), np.where(line(b, a) == b.high[a], b.view(w), shifted(b, w, a, 1))
                diagonal = np.abs(ends[0] - ends[1]) * f[at] / (f[at] + f[at + way * (1 + further)] + 1e-30)
                face = face + (np.minimum(*ends) + diagonal) * f[at + way]
        b.view(out.faces[a])[...] = face


def restrict_residual(
    b: Block, fine: Block, t: Transfer, residual: Array, diagonal: Array, out: Array, axis: int
) -> None:
    _, at, step = _even_nodes(b, fine, axis)
    total = residual[at] + b.view(t.below) * residual[at - step] + b.view(t.above) * residual[at + step]
    b.view(out)[...] = total if diagonal is None else total / b.view(diagonal)


def prolong(
    b: Block, coarse: Block, t: Transfer, error: Array, kind: Array, partition: float, x: Array, axis: int, mode: int
) -> None:
    index = line(b, axis) + b.first[axis]
    at = _counterpart(b, coarse, axis, index // 2)
    after = at + coarse.strides[axis]
    value = np.where(index % 2, t.above[at] * error[at] + t.below[after] * error[after], error[at])
    if mode == 2:
        value = value * np.where(b.view(kind) & OUTSIDE, 1, partition)
    b.view(x)[...] = b.view(x) + value if mode else value


def dense_solve(b: Block, nodes: Array, inverse: Array, rhs: Array, x: Array) -> None:
    x[nodes] = rhs[nodes] @ inverse
