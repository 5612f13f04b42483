from typing import Any

import numpy as np

from ....model import Formula
from ....model.formula import VARIABLES
from ...arguments import GhostedField
from ...block import Array, Block
from ..common import Stencil, change_on, line, position, u_on


def _evaluate(
    b: Block, formula: Formula, points: Any, time: Any, phi: Any = None, normal: Any = None, u: Any = None
) -> list[Array]:
    places = (axis.lower + (x + first) * axis.spacing for x, axis, first in zip(points, b.axes, b.first, strict=True))
    named = dict(zip(VARIABLES, places, strict=False), t=time, phi=phi)
    for names, values in ((VARIABLES[5:8], normal), (VARIABLES[8:], u)):
        named.update(zip(names, () if values is None else values, strict=False))
    return np.broadcast_arrays(*formula.evaluate(named), *points)[: len(formula.outputs)]  # type: ignore[return-value]


def formula_on_nodes(b: Block, time: float, phi: Array, u: Array, out: Array, formula: Formula) -> None:
    views = {name: b.view(field) for name, field in (("phi", phi), ("u", u)) if field is not None}
    values = _evaluate(b, formula, [line(b, a) for a in range(b.dimension)], time, **views)
    b.view(out.reshape(-1, b.size))[...] = values


def crossing_rate(b: Block, time: float, u: Array, out: Array, formula: Formula) -> None:
    speeds = _evaluate(b, formula, [line(b, a) for a in range(b.dimension)], time, u=None if u is None else b.view(u))
    b.view(out)[...] = np.max([abs(speed) / h + 0 * speed for speed, h in zip(speeds, b.spacing, strict=True)], axis=0)


def formula_at_points(
    b: Block,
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


def _shift(b: Block, formula: Formula, points: Array, time: float, span: float, u: Any = None) -> Array:
    return -span / b.column("spacing") * np.array(_evaluate(b, formula, points, time, u=u))


def trace_given(b: Block, time: float, span: float, shift: Array, formula: Formula) -> None:
    nodes = b.nodes()
    x = position(b, nodes)
    first = _shift(b, formula, x, time, span)
    second = _shift(b, formula, x + first / 2, time - span / 2, span)
    third = _shift(b, formula, x + second / 2, time - span / 2, span)
    shift[:, nodes] = (first + 2 * second + 2 * third + _shift(b, formula, x + third, time - span, span)) / 6


def trace_coupled(
    b: Block, time: float, span: float, half: float, phi: Array, old: GhostedField, shift: Array, formula: Formula
) -> None:
    nodes = b.nodes()
    x, side = position(b, nodes), (phi[nodes] > 0) * 1
    parts = [old.component(k) for k in range(len(old.u))]
    first = _shift(b, formula, x, time - span / 2, span, [u_on(side, part)(nodes) for part in parts])
    departure = Stencil(b, x + first, 4)
    halfway = [departure(u_on(side, part)) + half * change_on(side, part)(nodes) for part in parts]
    shift[:, nodes] = _shift(b, formula, x + first / 2, time - span / 2, span, halfway)
