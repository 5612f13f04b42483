from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ...arguments import DepartureValues, GhostedField
from ...block import Array, Block
from ..common import NEAR, OUTSIDE, Sided, Stencil, change_on, clamp, minmod, second_difference, u_on
from .departure import depart, linear_change, store


def _allowance(cell: Stencil, field: Sided) -> tuple[Array, Array]:
    b, corners = cell.b, list(cell.corners())
    by_corner = ([second_difference(b, a, i[a], at, field) for i, at in corners] for a in range(b.dimension))
    d2 = np.array([reduce(minmod, values) for values in by_corner])
    return np.maximum(d2, 0).sum(axis=0) / 4, np.maximum(-d2, 0).sum(axis=0) / 4


def advect_cubic(
    b: Block, shift: Array, phi: Array, old: GhostedField, bounds: Array, material: int, step: Any, out: DepartureValues
) -> None:
    nodes = b.nodes()
    (points, enters), side = depart(b, nodes, shift), (phi[nodes] > 0) * 1
    stencil, field = Stencil(b, points, 4), u_on(side, old)
    value, last, clear = stencil(field), stencil(old.change), old.kind[stencil.corner] & (OUTSIDE | NEAR) == side
    rest = np.flatnonzero(~clear | enters)
    last[rest] = linear_change(b, points[:, rest], enters[rest], change_on(side[rest], old))
    low, high = stencil.range(replace(field, ghost=old.ghosts[material]))
    bounded = clear | bool(material)
    floor, ceiling = np.where(bounded, bounds[2 * side], -np.inf), np.where(bounded, bounds[2 * side + 1], np.inf)
    under, over, excess = np.zeros(len(nodes)), np.zeros(len(nodes)), np.maximum(low - value, value - high)
    strays = np.flatnonzero(excess > 1e-14 * np.abs(value))
    under[strays], over[strays] = _allowance(Stencil(b, points[:, strays], 2), replace(field, side=side[strays]))
    value = clamp(value, low - under, high + over)
    value, past = (clamp(one, floor, ceiling) for one in (value, value + step.lag * last))
    store(out, nodes, points, value, past, step.ratio * last)
    out.entering[nodes] = enters


def advect_resting(
    b: Block, u: Array, change: Array, kind: Array, bounds: Array, step: Any, out: DepartureValues
) -> None:
    side = b.view(kind) & OUTSIDE
    b.view(out.value)[...] = b.view(u)
    b.view(out.history)[...] = clamp(b.view(u) + step.lag * b.view(change), bounds[2 * side], bounds[2 * side + 1])
    b.view(out.guess)[...] = b.view(u) + step.ratio * b.view(change)
