"""u at one time, where its components have equations of their own, or the equations depend on it."""

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, pick
from ..diffusion import Closure, Equation
from ..levelset.interface import Interface
from .solution import Solution

SETTLED, MOST_PASSES = 1e-7, 12  # of u's range: the change at which interface values agree with their coefficients


def solution_of(
    equations: list[Equation],
    time: float,
    u: Array,
    change: Array,
    initial: bool = False,
    closures: list[Closure] | None = None,
) -> Solution:
    """The level set must be in place. Any `closures` are used again if they still hold."""
    mixed = len(equations) > 1 or equations[0].nonlinear
    solution = (
        Mixture(equations, time, u, change, initial) if mixed else Solution(equations[0], time, u, change, initial)
    )
    for part, closure in zip(solution.parts, closures or (), strict=False):
        part.closure = closure
    if equations[0].nonlinear:
        solution.invalidate()
    return solution


class Mixture(Solution):
    """Its `equation` and `closure` are those of the first species. Its parts have views of its arrays."""

    def __init__(self, equations: list[Equation], time: float, u: Array, change: Array, initial: bool = False) -> None:
        super().__init__(equations[0], time, u, change, initial)
        self._parts = [Solution(one, time, u[one.part], change[one.part], initial) for one in equations]
        self.reads_interface = any(one.mu.reads_u or one.law.reacts for one in equations)

    @property
    def parts(self) -> list[Solution]:
        return self._parts

    @property
    def closure(self) -> Closure:
        return self.parts[0].closure

    @property
    def interface_values(self) -> list[Array]:
        return [part.interface_values[0] for part in self.parts]

    def breaks_law(self) -> bool:
        return any(part.breaks_law() for part in self.parts)

    def invalidate(self) -> None:
        """Interface values and the coefficients there may depend on each other.

        They are then found in turn, from the nodes alone, so that a resumed run finds the same.
        """
        self.forget()
        if self.equation.nonlinear:
            self.geometry.unknown.u = self.u
            self.publish(self.values_of_nodes())
        for _ in range(MOST_PASSES):
            for part in self.parts:
                part.invalidate()
            if not self.equation.nonlinear:
                return
            before = self.geometry.unknown.own
            self.publish(self.interface_values)
            if not self.reads_interface or self._has_settled(before):
                return

    def _has_settled(self, before: Array) -> bool:
        changes = self.block.reduce(_changes, before.shape[1], before, self.geometry.unknown.own)
        ranges = [self.block.range_of(u) for u in self.u]
        return all(
            change <= SETTLED * (most - least) + 1e-14 * abs(most)
            for change, (least, most) in zip(changes.maxima, ranges, strict=True)
        )

    def values_of_nodes(self) -> list[Array]:
        """Interface values to start from: each node's own."""
        tables = self.xp.empty((len(self.u), *self.interface.theta.shape))
        self.block.each(_spread, self.interface.cut.count, self.interface.cut.nodes, self.u, tables)
        return list(tables)

    def publish(self, tables: list[Array]) -> None:
        """Hands interface values to the fields that name u. They are not negative where no node is."""
        unknown, crossings = self.geometry.unknown, self.interface.crossings
        lowest = self.block.reduce(_negatives, None, self.u).maxima
        floors = [0.0 if negative <= 0 else -1e308 for negative in lowest]
        own, other, *_ = found = self.xp.empty((4, len(self.u), len(crossings.node)))
        self.block.each(
            _both_sides, len(crossings.node), self.interface, self.interface.cut.with_halos(tables), floors, found
        )
        unknown.own, unknown.sides = own, found[2:]
        if any(part.equation.law.reacts for part in self.parts):
            pairs = zip(self.parts, own, other, strict=True)
            unknown.on_interface = self.xp.stack(
                [
                    part.equation.law.named_value(mine, theirs, crossings.outside, self.time)
                    for part, mine, theirs in pairs
                ]
            )


def _changes(b: Block, j: Item, before: Array, after: Array) -> Reduced:
    return [], [abs(old[j] - new[j]) for old, new in zip(before, after, strict=True)]


def _negatives(b: Block, node: Item, u: Array) -> Reduced:
    return [], [-row[node] for row in u]


def _spread(b: Block, i: Item, nodes: Array, u: Array, tables: Array) -> None:
    for row, table in zip(u, tables, strict=True):
        for on_arm in table:
            on_arm[i] = row[nodes[i]]


def _both_sides(b: Block, j: Item, interface: Interface, tables: list[Array], floors: list[float], out: Array) -> None:
    """On the side of the crossing's node, on the other, inside and outside."""
    crossings = interface.crossings
    node, axis, outside = crossings.node[j], crossings.axis[j], crossings.outside[j]
    arm, across = 2 * axis + (crossings.direction[j] > 0), node + crossings.direction[j] * pick(axis, b.strides)
    for k, (table, floor) in enumerate(zip(tables, floors, strict=True)):
        own, other = (np.maximum(table[way, interface.row[at]], floor) for way, at in ((arm, node), (arm ^ 1, across)))
        for row, value in enumerate((own, other, np.where(outside, other, own), np.where(outside, own, other))):
            out[row, k, j] = value
