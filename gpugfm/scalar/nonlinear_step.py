"""The implicit part of a time step, where the equations name u."""

import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..backends import Array, Block, DepartureValues, Totals
from ..backends.items import Item, Reduced, at, cell_volume, mean_girth, position, sided
from ..diffusion.capacity import mean_between
from .bdf2 import Step
from .coupling import Coupling, named_by
from .mixture import Mixture
from .newton import Newton
from .species import Species

# The error left, over the first guess's or over the range of u by cells^2, and over the cells, since it adds up.
OF_GUESS, OF_RANGE = 1e-3, 1e-2
MOST_ERROR = 1e-6  # of that range, however poor the guess


class NonlinearStep:
    def __init__(self, species: list[Species]) -> None:
        self.species, self.newton, self.coupling = species, Newton(species), Coupling(species)
        self.geometry, self.block = self.newton.geometry, self.newton.block
        self.restored: dict[Species, Totals] = {}  # the amounts that the last step gave back to BDF2's history

    def solve(self, step: Step, departed: DepartureValues, solution: Mixture) -> list[int]:
        """From the guess in the solution's u. Returns the iterations."""
        block, iterations = self.block, []
        self._keep_history_positive(step, departed)
        self._intervals = dict.fromkeys(self.species, 4)
        with block.borrow(len(solution.u)) as rhs:

            def improve() -> None:
                for k, (one, part) in enumerate(zip(self.species, solution.parts, strict=True)):
                    part.invalidate()
                    one.bounds.include_reactions(step.end)
                    one.bounds.include_law(0, part.offsets[0], step.end)
                    block.copy(departed.history[k], rhs[k])
                    rates = (
                        self._heat_rates(one, step, departed, rhs[k]) if one.equation.rho.reads_u else departed.rates
                    )
                    one.system.assemble(part.closure, step.end, step.rate, rates)
                    one.system.right_side(step.end, 0, part.offsets[0], rhs[k])
                iterations.extend(self.coupling.solve(step.end, dict(zip(self.species, rhs, strict=True)), solution.u))

            self.newton.solve(solution, departed.value, improve, self._tolerance)
        return iterations

    def _tolerance(self, first: float) -> float:
        cells, rtol = max(self.geometry.grid.cells), self.species[0].equation.settings.rtol
        return rtol * first if rtol else max(min(OF_GUESS * first / cells, MOST_ERROR), OF_RANGE / cells**3)

    def _mean_rho(self, one: Species, time: float, ends: tuple[Array, Array], least: int) -> tuple[Array, int]:
        with self.block.borrow() as values:
            rho, u = one.equation.rho, self.geometry.unknown.u
            return mean_between(
                self.block, None, lambda u: rho.fill(time, values, u), u, one.equation.first, ends, least
            )

    def _heat_rates(self, one: Species, step: Step, departed: DepartureValues, history: Array) -> Array:
        """BDF2 for the enthalpy, as a rate and a history for u. It then keeps the heat, however sharply rho varies."""
        k, rates = one.equation.first, self.block.zeros()
        u, value = self.geometry.unknown.u[k], departed.value[k]
        older = value - (history - value) / (step.lag or 1)
        before, first = self._mean_rho(one, step.end, (older, value), self._intervals[one])
        since, second = self._mean_rho(one, step.end, (value, u), self._intervals[one])
        self._intervals[one] = max(first, second)  # a rule that grew coarser again could make the iteration cycle
        with one.equation.rho.on_nodes(step.end, checked=True) as (rho, _):
            rate = step.rate if departed.rates is None else departed.rates
            self.block.each(_linearise_enthalpy, None, (before, since, rho), u, value, rate, history, rates)
        return rates

    def _keep_history_positive(self, step: Step, departed: DepartureValues) -> None:
        """BDF2 extrapolates the last change, and so takes more of a reactant than there is, if that has just run out.

        Cutting it off at zero would leave its partners short. So the reaction is undone instead, in the proportions of
        its derivatives, which keeps all that it conserves.
        """
        block, phi, self.restored = self.block, self.geometry.interface.phi, {}
        positive = [one for one in self.species if one.equation.reacts and one.bounds.range_of(0)[0] == 0]
        if not (step.ratio and positive):
            return
        with ExitStack() as stack:
            self.geometry.unknown.u = richest = stack.enter_context(block.borrow(len(self.species)))
            for k, one in enumerate(self.species):
                block.each(_before_it_ran_out, None, departed.component(k), step.ratio, one in positive, richest[k])
            rho = {one: stack.enter_context(one.equation.rho.on_nodes(step.end)) for one in self.species}
            for one in positive:
                block.each(_extrapolate, None, departed.component(one.equation.first), step)
            before = departed.history.copy()
            for one in positive:
                k = one.equation.first
                moved = [one, *(other for other in self.species if k in named_by(other, len(self.species)))]
                with ExitStack() as inner:
                    slopes = [
                        inner.enter_context(other.equation.sources[0].derivative(k).on_nodes(step.end))
                        for other in moved
                    ]
                    rows = [departed.history[other.equation.first] for other in moved]
                    block.each(_undo, None, phi, slopes, [rho[other] for other in moved], step.rate, rows)
            for k, one in enumerate(self.species):
                self.restored[one] = block.reduce(
                    _floor, None, phi, rho[one], 0.0 if one in positive else -math.inf, before[k], departed.history[k]
                )


def _linearise_enthalpy(
    b: Block, node: Item, rhos: Any, u: Array, value: Array, rate: Any, history: Array, rates: Array
) -> None:
    """Its slope is the steeper of tangent and chord, so that an iterate does not leap to and fro over a peak."""
    before, since, now = (one[node] for one in rhos)
    slope, gained = np.maximum(now, since), since * (u[node] - value[node]) - before * (history[node] - value[node])
    history[node], rates[node] = u[node] - gained / slope, at(rate, node) * slope / now


def _before_it_ran_out(
    b: Block, node: Item, departed: DepartureValues, ratio: float, positive: bool, out: Array
) -> None:
    value = departed.value[node]
    out[node] = np.maximum(value, value - (departed.guess[node] - value) / ratio) if positive else value


def _extrapolate(b: Block, node: Item, departed: DepartureValues, step: Step) -> None:
    value = departed.value[node]
    departed.history[node] = value + step.lag / step.ratio * (departed.guess[node] - value)


def _undo(b: Block, node: Item, phi: Array, slopes: Any, rhos: Any, rate: float, histories: list[Array]) -> None:
    """The first is the reactant. A reaction that is slower than the step explains only part of what it lacks."""
    own, *others = (
        sided(slope, phi[node] > 0, node) / sided(rho, phi[node] > 0, node)
        for slope, rho in zip(slopes, rhos, strict=True)
    )
    lack = np.maximum(-histories[0][node], 0.0)
    histories[0][node] = histories[0][node] + lack
    for other, history in zip(others, histories[1:], strict=True):
        share = other / np.minimum(own, -rate)
        history[node] = history[node] + np.where((lack > 0) & (abs(share) < 1e300), lack * share, 0.0)


def _floor(b: Block, node: Item, phi: Array, rho: Any, floor: float, before: Array, history: Array) -> Reduced:
    history[node] = value = np.maximum(history[node], floor)
    volume = cell_volume(b, node) * mean_girth(b, position(b, node)[0])
    return [volume * sided(rho, phi[node] > 0, node) * (value - before[node])], []
