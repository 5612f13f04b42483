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
    x, linear = cell.x - cell.cell, cell(field)
    rises = x * (1 - x) * d2
    return linear - np.maximum(rises, 0).sum(axis=0), linear - np.minimum(rises, 0).sum(axis=0)


def advect_cubic(
    b: Block,
    shift: Array,
    phi: Array,
    old: GhostedField,
    bounds: Array,
    material: int,
    resolved: int,
    step: Any,
    out: DepartureValues,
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
    strays = np.flatnonzero((np.maximum(low - value, value - high) > 1e-14 * np.abs(value)) & (clear | bool(resolved)))
    limited = replace(field, ghost=old.ghosts[material], side=side[strays])
    under, over = _allowance(Stencil(b, points[:, strays], 2), limited)
    low[strays], high[strays] = np.minimum(low[strays], under), np.maximum(high[strays], over)
    value = clamp(value, low, high)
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
