from typing import Any

import numpy as np

from ....model.formula import VARIABLES, Formula
from ...base import Array
from ...block import Block
from ..common import Sided, Stencil, line, position


def _evaluate(
    b: Block, formula: Formula, points: Array, time: Any, phi: Array = None, normal: Array = None, u: Array = None
) -> list[Array]:
    places = (axis.lower + (x + first) * axis.spacing for x, axis, first in zip(points, b.axes, b.first, strict=True))
    named = dict(zip(VARIABLES, places, strict=False), t=time, phi=phi)
    for names, values in ((VARIABLES[5:8], normal), (VARIABLES[8:], u)):
        named.update(zip(names, () if values is None else values, strict=False))
    return np.broadcast_arrays(*formula.evaluate(named), *points)[: len(formula.outputs)]  # type: ignore[return-value]


def formula_on_nodes(b: Block, time: float, phi: Array, u: Array, out: Array, formula: Formula) -> None:
    phi, u = (None if field is None else b.view(field) for field in (phi, u))
    values = _evaluate(b, formula, [line(b, a) for a in range(b.dimension)], time, phi, None, u)
    b.view(out.reshape(-1, b.size))[...] = values


def crossing_rate(b: Block, time: float, u: Array, out: Array, formula: Formula) -> None:
    speeds = _evaluate(b, formula, [line(b, a) for a in range(b.dimension)], time, u=None if u is None else b.view(u))
    b.view(out)[...] = np.max([abs(speed) / h + 0 * speed for speed, h in zip(speeds, b.spacing, strict=True)], axis=0)


def formula_at_points(
    b: Block,
    count: int,
    points: Array,
    time: float,
    times: Array,
    phi: Array,
    normal: Array,
    u: Array,
    out: Array,
    formula: Formula,
) -> None:
    out[...] = _evaluate(b, formula, points, time if times is None else times, phi, normal, u)


def _shift(b: Block, formula: Formula, points: Array, time: float, span: float, u: Array = None) -> Array:
    return -span / b.column("spacing") * np.array(_evaluate(b, formula, points, time, u=u))


def trace_given(b: Block, time: float, span: float, shift: Array, formula: Formula) -> None:
    nodes = b.nodes()
    x = position(b, nodes)
    first = _shift(b, formula, x, time, span)
    second = _shift(b, formula, x + first / 2, time - span / 2, span)
    third = _shift(b, formula, x + second / 2, time - span / 2, span)
    shift[:, nodes] = (first + 2 * second + 2 * third + _shift(b, formula, x + third, time - span, span)) / 6


def trace_coupled(
    b: Block,
    time: float,
    span: float,
    half: float,
    phi: Array,
    u: Array,
    change: Array,
    ghosts: Array,
    near: int,
    kind: Array,
    slot: Array,
    shift: Array,
    formula: Formula,
) -> None:
    nodes = b.nodes()
    x, side = position(b, nodes), (phi[nodes] > 0) * 1
    fields = [Sided(u[k], ghosts[k, 0], kind, slot, side) for k in range(len(u))]
    first = _shift(b, formula, x, time - span / 2, span, [field(nodes) for field in fields])
    departure = Stencil(b, x + first, 4)
    halfway = [
        departure(field) + half * Sided(change[k], ghosts[k, 2], kind, slot, side)(nodes)
        for k, field in enumerate(fields)
    ]
    shift[:, nodes] = _shift(b, formula, x + first / 2, time - span / 2, span, halfway)
