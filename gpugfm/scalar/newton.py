"""The iteration for equations that name u: Newton's method for reactions, and Picard's for mu.

What converges only linearly is sped up by Anderson's method.
"""

import math
from collections.abc import Callable

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, sided
from ..errors import InputError, SolverError
from ..linalg.anderson import Anderson
from ..linalg.gmres import NotFinite
from ..model import Field
from ..model.derivatives import derivative, names_component
from .mixture import Mixture
from .species import Species

MOST_ITERATIONS = 300
MOST_RETREATS = 20  # each halves the way to an iterate at which a field is not valid
SLOW = 0.3  # an iteration that leaves more than this of the last change is accelerated
NEAR = 0.02  # of u: a smaller change leaves the equations nearly linear
NEWTON_ALONE = 50  # iterations: enough to come back from a poor guess
KEPT = 0.01  # of its distance from zero, by an iterate that would cross it: at zero, a root has no slope to go by
MOST_EXCESS = 0.05  # of the range of u, by which a solution may pass its bounds: second-order rows stay under 0.02
# Of the range of u: a change that is rounding error, and one that is if it has stopped falling.
ROUNDING, STALLED = 1e-10, 1e-8


def _limit(b: Block, node: Item, phi: Array, limits: list[float], kept: float, last: Array, u: Array) -> Reduced:
    """Keeps u within its bounds. Finds the change, the excess over them, and the range."""
    low, high = (sided(limits[end::2], phi[node] > 0, node) for end in (0, 1))
    found = u[node]
    u[node] = value = np.minimum(np.where(found < low, low + kept * np.maximum(last[node] - low, 0.0), found), high)
    return [], [abs(value - last[node]), abs(value - found), -value, value, abs(last[node])]


class Newton:
    def __init__(self, species: list[Species]) -> None:
        self.species, self.geometry = species, species[0].equation.geometry
        self.block, count = self.geometry.block, len(species)
        self.fields: list[Field] = []  # all that name u
        self.lags, self.is_linear = False, True
        for k, equation in enumerate(one.equation for one in species):
            properties = [field for field in (*equation.mu.fields, *equation.rho.fields) if field.reads_u]
            fluxes = [(wall.data[0], 1) for wall in equation.walls if wall.reacts]
            fluxes += [equation.law.reaction] if equation.law.reaction else []
            gains = [*fluxes, *((field, 1) for field in equation.sources[0].fields if field.reads_u)]
            self.fields += [*properties, *(field for field, _ in gains)]
            self.lags |= bool(properties) or equation.law.reacts
            self.lags |= any(names_component(field, j) for field, _ in fluxes for j in range(count) if j != k)
            for field, sign in gains:
                slope = derivative(field, k).constant
                self.is_linear &= (
                    slope is not None
                    and sign * slope <= 0
                    and field.variables.isdisjoint(f"u{j}" for j in range(count) if j != k)
                )
        self.is_linear &= not self.lags

    def solve(
        self,
        solution: Mixture,
        safe: Array,
        improve: Callable[[], None],
        tolerance: Callable[[float], float],
        steady: bool = False,
    ) -> None:
        """`improve` solves the equations that are linearised about the iterate, into the solution's u.

        That starts as a guess. At `safe` the fields are valid. `tolerance` turns the first change into the
        error allowed.
        """
        block, u, unknown, anderson = self.block, solution.u, self.geometry.unknown, Anderson(self.block)
        self._moves: list[Array] = []
        retreats, tables, accelerated = 0, None, False
        with block.borrow(len(u)) as last, block.borrow(len(u)) as valid:
            unknown.u, valid[...] = last, safe
            self._limit(u, valid)
            while len(self._moves) < MOST_ITERATIONS:
                block.exchange_halo(u)
                last[...] = u
                try:
                    if solution.reads_interface:
                        solution.publish(tables := tables or self._first_tables(solution))
                    improve()
                except (InputError, NotFinite) as failure:
                    if (retreats := retreats + 1) > MOST_RETREATS:
                        raise failure if isinstance(failure, InputError) else self._undefined(solution.time) from None
                    u[...], tables, anderson = (last + valid) / 2, None, Anderson(block)
                    for one in self.species:
                        one.system.abandon()
                    continue
                valid[...] = last
                moves, excess, self._scales, sizes = self._limit(u, last)
                if tables:
                    block.exchange_halo(u)
                    tables = [part.closure.interface_values(part.u[0], part.offsets[0]) for part in solution.parts]
                self._moves.append(moves)
                if (self.is_linear and not steady) or self._error(accelerated) <= max(
                    tolerance(self.change(0)), ROUNDING
                ):
                    if excess > MOST_EXCESS:
                        break
                    return
                if accelerated := accelerated or self._needs_help(float((moves / sizes).max())):
                    scales = block.backend.asarray(self._scales.reshape([-1] + [1] * block.dimension))
                    anderson.mix(block.view(u - last) / scales, [u, *(tables or ())])
                    self._limit(u, last)
            raise self._failure(solution, last)

    def change(self, iteration: int) -> float:
        """The largest of any species, over its present scale."""
        return float((self._moves[iteration] / self._scales).max())

    def contraction(self) -> float:
        """The last change over the one before."""
        return self.change(-1) / (self.change(-2) + 1e-300) if len(self._moves) > 1 else math.inf

    def _needs_help(self, relative_change: float) -> bool:
        """Far from its answer Newton's method is slow too, but sure, and acceleration would only disturb it."""
        if len(self._moves) < 4 or self.contraction() < SLOW:
            return False
        swings = self.contraction() > 0.9 and len(self._moves) > 8
        return len(self._moves) > NEWTON_ALONE or (self.lags and (relative_change < NEAR or swings))

    def _first_tables(self, solution: Mixture) -> list[Array]:
        solution.publish(solution.values_of_nodes())
        for part in solution.parts:
            part.invalidate()
        return solution.interface_values

    def _limit(self, u: Array, last: Array) -> tuple[Array, float, Array, Array]:
        """By species the change; the largest relative excess; and by species the range of u, and its size."""
        phi = self.geometry.interface.phi
        started = [
            self.block.reduce(_limit, None, phi, one.limits(), KEPT * one.equation.reacts, last[k], u[k])
            for k, one in enumerate(self.species)
        ]
        change, excess, negative, most, before = np.array([totals.maxima for totals in started]).T
        size = np.maximum(np.maximum(negative, most), before)
        scales = np.maximum(most + negative, 1e-4 * size) + 1e-280
        return change, float((excess / (size + excess + 1e-280)).max()), scales, size + 1e-280

    def _error(self, accelerated: bool) -> float:
        """What is left, if the changes go on falling as the last did."""
        change, ratio = self.change(-1), self.contraction()
        if len(self._moves) > 3 and ratio > 0.9 and change < STALLED:
            return 0.0
        if len(self._moves) < 2 or accelerated or change <= ROUNDING:
            return change
        return change * ratio / (1 - ratio) if ratio < 1 else math.inf

    def _keys(self) -> str:
        return ", ".join(dict.fromkeys(field.key for field in self.fields))

    def _undefined(self, time: float) -> SolverError:
        return SolverError(
            f"A value is not finite at t = {time:g}, in the iteration for {self._keys()}. Check that each is defined"
            " over the range of u, and that u does not run away."
        )

    def _failure(self, solution: Mixture, last: Array) -> SolverError:
        block, nodes = self.block, self.block.nodes()
        changes = abs(block.xp.take(solution.u - last, nodes, axis=1)).max(axis=0)
        place = self.geometry.place_of_most(changes, lambda: block.position(nodes))
        why = f"u still changes by {block.extremes(changes)[1]:.2g} at {place}"
        if len(self._moves) < MOST_ITERATIONS:
            why = f"u is driven past its bounds near {place}"
        return SolverError(
            f"The iteration for {self._keys()} did not converge at t = {solution.time:g}: after {len(self._moves)}"
            f" iterations {why}. There may be no solution, as where a reaction runs away or a formula jumps in u."
            " Try a shorter dt, a smoother formula, or other initial data."
        )
