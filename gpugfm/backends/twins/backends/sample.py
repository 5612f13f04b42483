import numpy as np

from ...arguments import GhostedField
from ...block import Array, Block
from ..common import Reader, Stencil, change_on, position, u_on


def positions(b: Block, nodes: Array, points: Array) -> None:
    points[...] = position(b, nodes)


def put_values(b: Block, nodes: Array, values: Array, factor: float, field: Array) -> None:
    field[nodes] = factor * values


def copy_values(b: Block, nodes: Array, source: Array, field: Array) -> None:
    field[nodes] = source[nodes]


def _value_and_gradient(stencil: Stencil, field: Array | Reader, value: Array, gradient: Array) -> None:
    value[...] = stencil(field)
    if gradient is not None:
        gradient[...] = [stencil(field, a) / h for a, h in enumerate(stencil.b.spacing)]


def sample(b: Block, points: Array, field: Array, value: Array, gradient: Array, nodes: int) -> None:
    _value_and_gradient(Stencil(b, points, nodes), field, value, gradient)


def sample_side(
    b: Block, points: Array, sides: Array, field: GhostedField, ahead: float, value: Array, gradient: Array
) -> None:
    side = sides.astype(np.int32)
    _value_and_gradient(Stencil(b, points, 4), u_on(side, field), value, gradient)
    if ahead:
        value += ahead * Stencil(b, points, 2)(change_on(side, field))
