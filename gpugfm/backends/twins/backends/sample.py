import numpy as np

from ...base import Array
from ...block import Block
from ..common import Reader, Sided, Stencil, position


def positions(b: Block, count: int, nodes: Array, points: Array) -> None:
    points[...] = position(b, nodes)


def put_values(b: Block, count: int, nodes: Array, values: Array, factor: float, field: Array) -> None:
    field[nodes] = factor * values


def copy_values(b: Block, count: int, nodes: Array, source: Array, field: Array) -> None:
    field[nodes] = source[nodes]


def _value_and_gradient(stencil: Stencil, field: Array | Reader, value: Array, gradient: Array) -> None:
    value[...] = stencil(field)
    if gradient is not None:
        gradient[...] = [stencil(field, a) / h for a, h in enumerate(stencil.b.spacing)]


def sample(
    b: Block, count: int, at: Array, field: Array, value: Array, gradient: Array, points: int, slopes: int
) -> None:
    _value_and_gradient(Stencil(b, at, points), field, value, gradient if slopes else None)


def sample_side(
    b: Block,
    count: int,
    points: Array,
    sides: Array,
    u: Array,
    change: Array,
    ghosts: Array,
    near: int,
    kind: Array,
    slot: Array,
    ahead: float,
    value: Array,
    gradient: Array,
) -> None:
    side = sides.astype(np.int32)
    _value_and_gradient(Stencil(b, points, 4), Sided(u, ghosts[0], kind, slot, side), value, gradient)
    if ahead:
        value += ahead * Stencil(b, points, 2)(Sided(change, ghosts[2], kind, slot, side))
