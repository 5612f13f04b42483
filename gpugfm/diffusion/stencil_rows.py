"""The second-order matrix: the plain stencil, and Shortley-Weller rows at the cut nodes."""

from functools import cached_property, partial
from typing import Any

from ..backends import Array, Block, ByPhase
from ..backends.items import Item, column, dot, sided
from ..levelset.interface import OUTSIDE
from ..linalg.operator import Coefficient, CutRows, Operator
from ..model import all_zero
from .coarse_operator import coarse_operator
from .coefficients import WallCondition
from .equation import Equation
from .stencil_closure import StencilClosure


def _on_node(coefficient: Coefficient, kind: Array, node: Item) -> Item:
    return (
        sided(coefficient, kind[node] & OUTSIDE != 0, node)
        if isinstance(coefficient, tuple | list)
        else coefficient[node]
    )


def _gather(b: Block, i: Item, nodes: Array, kind: Array, coefficient: Coefficient, out: Array) -> None:
    out[i] = _on_node(coefficient, kind, nodes[i])


def _cut_right_side(
    b: Block, i: Item, operator: Operator, inertia: Coefficient, history: Array, source: Array, law: Any, out: Array
) -> None:
    node, (rows, weights, offsets) = operator.cut.nodes[i], law
    row = i if rows is None else rows[i]
    from_law = dot(column(weights, row), column(offsets, row))
    out[i] = (_on_node(inertia, operator.kind, node) * history[node] + source[node] + from_law) / operator.cut.scale[i]


def _varied_right_side(b: Block, node: Item, inertia: Array, source: Array, scale: Array, rhs: Array) -> None:
    rhs[node] = (inertia[node] * rhs[node] + source[node]) * scale[node]


def _add_at(b: Block, i: Item, nodes: Array, values: Array, factor: float, field: Array) -> None:
    field[nodes[i]] = field[nodes[i]] + factor * values[i]


def _add_on(condition: WallCondition, per_area: Array, field: Array) -> None:
    wall = condition.wall
    condition.geometry.block.each(_add_at, len(per_area), wall.nodes, per_area, wall.area_per_volume, field)


class StencilRows:
    """`System` says what each method does."""

    operator: Operator
    u_per_unknown: Array | None = None

    def __init__(self, equation: Equation) -> None:
        self.equation, self.block, self.interface = equation, equation.geometry.block, equation.geometry.interface

    @cached_property
    def _fields(self) -> Array:
        """Where the coefficients vary: mu, the mass, the inertia rho * rate, and 1 / the diagonal."""
        return self.block.zeros(4)

    def assemble(self, closure: StencilClosure, time: float, rate: float, rates: Array | None) -> None:
        equation, block, self._closure = self.equation, self.block, closure
        mu, rho, decay = equation.mu.constants, equation.rho.constants, equation.decay.constants
        plain = not (block.axisymmetric or equation.sources[0].reads_u or any(wall.absorbs for wall in equation.walls))
        if mu and rho and decay and rates is None and plain:
            self._inertia: Coefficient = tuple(r * rate for r in rho)
            self._make_operator(mu, tuple(r * (rate + k) for r, k in zip(rho, decay, strict=True)))
        else:
            conductivity, mass, inertia, inverse_diagonal = self._fields
            equation.mu.fill_checked(time, conductivity)
            equation.fill_mass(time, rate if rates is None else rates, inertia, mass)
            self._inertia = inertia
            self._make_operator(conductivity, mass)
            for condition in equation.walls:  # the cut rows have their walls from the closure
                if condition.absorbs:
                    _add_on(condition, condition.absorption(time), mass)
            block.run("inverse_diagonal", mu=conductivity, mass=mass, out=inverse_diagonal)

    def _make_operator(self, mu: Coefficient, mass: Coefficient) -> None:
        block, closure, free, xp = self.block, self._closure, self.equation.free, self.block.xp
        nodes, kind, columns = self.interface.cut.nodes, self.interface.kind, closure.tables.columns
        entries, scale = xp.empty(columns.shape), xp.empty(len(nodes))
        law = {"tables": closure.tables, "ratio": closure.ratio, "width": closure.width}
        terms = {"stencil_weights": closure.stencil_weights, "mass": xp.empty(len(nodes))}
        block.each(_gather, len(nodes), nodes, kind, mass, terms["mass"])
        block.run("cut_rows", count=len(nodes), nodes=nodes, kind=kind, **law, **terms, rows=entries, scale=scale)
        self._rows = None  # of the cut nodes that are unknowns, if some lie on a Dirichlet wall
        if any(wall.fixed and self.interface.touches(wall.arm) for wall in self.equation.walls):
            self._rows = self.interface.cut_nodes_in(free)
            parts = nodes, columns, entries, scale
            nodes, columns, entries, scale = (xp.take(part, self._rows, axis=-1) for part in parts)
        cut, box = CutRows(nodes, columns, entries, scale, closure.reach), block.subrange(self.interface.extent)
        coarse = partial(coarse_operator, closure, self.equation.regulariser)
        self.operator = Operator(free, box, kind, mu, mass, cut, coarse)

    def right_side(self, time: float, k: int, offsets: Array, rhs: Array) -> None:
        block, operator, cut = self.block, self.operator, self.operator.cut
        with block.borrow() as source:
            self.equation.fill_source(k, time, self._inertia, source)
            on_cut, law = block.xp.empty(len(cut.nodes)), (self._rows, self._closure.stencil_weights, offsets)
            block.each(_cut_right_side, len(on_cut), operator, self._inertia, rhs, source, law, on_cut)
            for condition in self.equation.walls:
                if not condition.fixed and not all_zero(condition.data):
                    _add_on(condition, condition.flux_law(time, k)[0], source)
            if isinstance(self._inertia, tuple):
                weight = ByPhase(*(1 / diagonal for diagonal in operator.phase_diagonals))
                keep = ByPhase(self._inertia[0] * weight.inside, self._inertia[1] * weight.outside)
                block.run("right_side", kind=operator.kind, source=source, keep=keep, weight=weight, rhs=rhs)
            else:
                block.each(_varied_right_side, None, self._inertia, source, self._fields[3], rhs)
        block.put(rhs, cut.nodes, on_cut)

    def unit_source(self) -> Array:
        block, operator, ones = self.block, self.operator, self.block.zeros()
        if isinstance(self._inertia, tuple):
            inside, outside = (1 / diagonal for diagonal in operator.phase_diagonals)
            block.view(ones)[...] = block.xp.where(block.view(operator.kind) & OUTSIDE, outside, inside)
        else:
            ones[...] = self._fields[3]
        ones[operator.cut.nodes] = 1 / operator.cut.scale
        return ones
