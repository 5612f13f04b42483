from dataclasses import replace
from functools import reduce

import numpy as np

from ...base import Array
from ...block import Block
from ..common import CUT, NEAR, OUTSIDE, Sided, Stencil, clamp, eno, minmod, position, second_difference


def _depart(b: Block, nodes: Array, shift: Array) -> tuple[Array, Array]:
    points = position(b, nodes) + shift[:, nodes]
    beyond = (points < b.column("low") - 1e-9) | (points > b.column("high") + 1e-9)
    return points, (beyond & (b.column("period") == 0)).any(axis=0)


def _linear_change(b: Block, points: Array, leaves: Array, changes: Sided) -> Array:
    within = clamp(points, b.column("low") + 1, b.column("high") - 1)
    return Stencil(b, np.where(leaves & (b.column("period") == 0), within, points), 2)(changes)


def _allowance(cell: Stencil, field: Sided) -> tuple[Array, Array]:
    b = cell.b
    bends = np.array(
        [
            reduce(minmod, (second_difference(b, a, i[a], at, field) for i, at in cell.corners()))
            for a in range(b.dimension)
        ]
    )
    return np.maximum(bends, 0).sum(axis=0) / 4, np.maximum(-bends, 0).sum(axis=0) / 4


def _arrive(nodes: Array, points: Array, values: tuple[Array, ...], outputs: tuple[Array, ...]) -> None:
    for k, (out, value) in enumerate(zip(outputs, values, strict=True)):
        out[nodes] = value + 0 * points.sum(axis=0) if k < 2 else value


def advect_cubic(
    b: Block,
    shift: Array,
    phi: Array,
    u: Array,
    change: Array,
    ghosts: Array,
    near: int,
    kind: Array,
    slot: Array,
    bounds: Array,
    material: int,
    lag: float,
    ratio: float,
    *outputs: Array,
) -> None:
    nodes = b.nodes()
    (points, leaves), side = _depart(b, nodes, shift), (phi[nodes] > 0) * 1
    stencil, field = Stencil(b, points, 4), Sided(u, ghosts[0], kind, slot, side)
    value, last, clear = stencil(field), stencil(change), kind[stencil.corner] & (OUTSIDE | NEAR) == side
    rest = np.flatnonzero(~clear | leaves)
    last[rest] = _linear_change(b, points[:, rest], leaves[rest], Sided(change, ghosts[2], kind, slot, side[rest]))
    low, high = stencil.range(replace(field, ghost=ghosts[material]))
    bounded = clear | bool(material)
    floor, ceiling = np.where(bounded, bounds[2 * side], -np.inf), np.where(bounded, bounds[2 * side + 1], np.inf)
    under, over, excess = np.zeros(len(nodes)), np.zeros(len(nodes)), np.maximum(low - value, value - high)
    strays = np.flatnonzero(excess > 1e-14 * np.abs(value))
    under[strays], over[strays] = _allowance(Stencil(b, points[:, strays], 2), replace(field, side=side[strays]))
    value = clamp(value, low - under, high + over)
    value, past = (clamp(one, floor, ceiling) for one in (value, value + lag * last))
    _arrive(nodes, points, (value, past, value + ratio * last, leaves), outputs)


def advect_eno(
    b: Block,
    shift: Array,
    older_shift: Array,
    phi: Array,
    u: Array,
    older_u: Array,
    change: Array,
    ghosts: Array,
    near: int,
    kind: Array,
    older_kind: Array,
    slot: Array,
    sharp: int,
    flows: int,
    lag: float,
    ratio: float,
    *outputs: Array,
) -> None:
    nodes = b.nodes()
    side = (phi[nodes] > 0) * 1
    (points, leaves), (older_points, left) = _depart(b, nodes, shift), _depart(b, nodes, older_shift)
    cell, older_cell = Stencil(b, points, 2), Stencil(b, older_points, 2)

    def is_regular(cell: Stencil, kind: Array) -> Array:
        if not flows:
            return (kind[nodes] & OUTSIDE == side) | (not sharp)
        return np.all([kind[at] & (OUTSIDE | CUT) == side for _, at in cell.corners()], axis=0) | (not sharp)

    regular = is_regular(cell, kind)
    value = np.where(regular, eno(cell, u), cell(Sided(u, ghosts[0], kind, slot, side)))
    last = _linear_change(b, points, leaves, Sided(change, ghosts[2], kind, slot, side))
    two_levels = (lag > 0) & regular & ~leaves & ~left & is_regular(older_cell, older_kind)
    past = value + np.where(two_levels, lag * (value - eno(older_cell, older_u)), 0)
    _arrive(nodes, points, (value, past, value + ratio * last, leaves, two_levels), outputs)


def advect_resting(
    b: Block,
    u: Array,
    change: Array,
    kind: Array,
    bounds: Array,
    lag: float,
    ratio: float,
    carried: Array,
    history: Array,
    guess: Array,
) -> None:
    side = b.view(kind) & OUTSIDE
    b.view(carried)[...] = b.view(u)
    b.view(history)[...] = clamp(b.view(u) + lag * b.view(change), bounds[2 * side], bounds[2 * side + 1])
    b.view(guess)[...] = b.view(u) + ratio * b.view(change)


def conclude(b: Block, kind: Array, bounds: Array, scale: float, u: Array, change: Array, bend: Array) -> None:
    side = b.view(kind) & OUTSIDE
    b.view(u)[...] = clamp(b.view(u), bounds[2 * side], bounds[2 * side + 1])
    b.view(change)[...] = b.view(u) - b.view(change)
    b.view(bend)[...] = scale * (b.view(u) - b.view(bend))
