import numpy as np

from ...arguments import DepartureValues
from ...block import Array, Block
from ..common import Sided, Stencil, clamp, position


def depart(b: Block, nodes: Array, shift: Array) -> tuple[Array, Array]:
    points = position(b, nodes) + shift[:, nodes]
    beyond = (points < b.column("low") - 1e-9) | (points > b.column("high") + 1e-9)
    return points, (beyond & (b.column("period") == 0)).any(axis=0)


def linear_change(b: Block, points: Array, enters: Array, changes: Sided) -> Array:
    within = clamp(points, b.column("low") + 1, b.column("high") - 1)
    return Stencil(b, np.where(enters & (b.column("period") == 0), within, points), 2)(changes)


def store(out: DepartureValues, nodes: Array, points: Array, value: Array, past: Array, rise: Array) -> None:
    out.value[nodes], out.history[nodes] = (one + 0 * points.sum(axis=0) for one in (value, past))
    out.guess[nodes] = value + rise
