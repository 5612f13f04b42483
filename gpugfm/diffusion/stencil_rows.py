"""The second-order matrix: the plain stencil, and Shortley-Weller rows at the cut nodes."""

from functools import cached_property, partial
from typing import Any

from ..backends import Array, Block, ByPhase
from ..backends.items import Item, column, dot, sided
from ..levelset.interface import OUTSIDE
from ..linalg.operator import Coefficient, CutRows, Operator
from ..model import all_zero
from .coarse_operator import coarse_operator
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
        if mu and rho and decay and rates is None and not any(wall.coefficient for wall in equation.walls):
            self._inertia: Coefficient = tuple(r * rate for r in rho)
            self._make_operator(mu, tuple(r * (rate + k) for r, k in zip(rho, decay, strict=True)))
        else:
            conductivity, mass, self._inertia, inverse_diagonal = self._fields
            equation.mu.fill_checked(time, conductivity)
            equation.decay.fill_checked(time, mass)
            mass *= equation.rho.fill_checked(time, self._fields[2])
            self._inertia *= rate if rates is None else rates
            mass += self._inertia
            self._make_operator(conductivity, mass)
            for condition in equation.walls:  # the cut rows have their walls from the closure
                if field := condition.coefficient:
                    coefficient = equation.geometry.checked(field, condition.flux_law(time)[1], time)
                    mass[condition.wall.nodes] += 2 * coefficient / block.spacing[condition.wall.axis]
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
            self.equation.sources[k].fill(time, source)
            on_cut, law = block.xp.empty(len(cut.nodes)), (self._rows, self._closure.stencil_weights, offsets)
            block.each(_cut_right_side, len(on_cut), operator, self._inertia, rhs, source, law, on_cut)
            for condition in self.equation.walls:
                if not condition.fixed and not all_zero(condition.data):
                    wall = condition.wall
                    source[wall.nodes] += 2 / block.spacing[wall.axis] * condition.flux_law(time, k)[0]
            if isinstance(self._inertia, tuple):
                weight = ByPhase(*(1 / diagonal for diagonal in operator.phase_diagonals))
                keep = ByPhase(self._inertia[0] * weight.inside, self._inertia[1] * weight.outside)
                block.run("right_side", kind=operator.kind, source=source, keep=keep, weight=weight, rhs=rhs)
            else:
                rhs *= self._inertia
                rhs += source
                rhs *= self._fields[3]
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
