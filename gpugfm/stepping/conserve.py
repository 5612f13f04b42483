"""Makes the amount follow its balance, by putting each step's defect back where u is rough."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..advection.flow import Flow
from ..backends import Array, Block
from ..backends.items import Item, Reduced, position, sided
from ..levelset import quadrature
from ..levelset.interface import CUT, Interface
from ..levelset.quadrature import Later
from ..linalg.gmres import NotFinite
from ..motion.base import Motion
from ..scalar import Measures, Scalar, Solution, Step
from ..scalar.species import Species
from .balance import Balance

MOST_SHIFT = 0.02  # cells per step that the interface is moved for its volume: small against its own move
ATTEMPTS = 8  # to place a defect within the bounds. Each gives more to the nodes that have room


class Conserver:
    """The rows of `budget` are the target, the smooth rate, its last slope, and the last stiff gain.

    Each species has its own columns, which are the rows of its `Balance`.
    """

    def __init__(self, scalar: Scalar, flow: Flow, active: bool) -> None:
        self.scalar, self.flow, self.active = scalar, flow, active
        self.budget: list[list[float]] | None = None
        self.block, self.interface, self.xp = flow.block, flow.geometry.interface, flow.xp

    def state(self) -> dict[str, Any]:
        return {"ledger": self.budget}

    def restore(self, state: dict[str, Any]) -> None:
        self.budget = state["ledger"]

    @contextmanager
    def conserving(self, step: Step, motion: Motion) -> Iterator[None]:
        """Around a step, whose new solution it corrects in place."""
        if self.active and self.budget is None:
            budgets = []
            for part in self.scalar.solution.parts:
                amounts = Measures(part).start_amounts()()
                held = np.append(amounts.sum(axis=0)[:-1], amounts[0, -1])
                budgets.append([held, self._balance(part, step, motion).rate(stiff=False), 0 * held, 0 * held])
            self.budget = np.hstack(budgets).tolist()
        yield
        if self.active:
            self._correct(step, motion)

    def _balance(self, part: Solution, step: Step, motion: Motion) -> Balance:
        return Balance(Measures(part), self.flow, motion, step.dt, self.scalar.solution)

    def _correct(self, step: Step, motion: Motion) -> None:
        solution, species = self.scalar.solution, self.scalar.species
        target, rate_before, slope_before, gain_before = np.array(self.budget)
        balances, rhos = (
            [self._balance(part, step, motion) for part in solution.parts],
            [one.equation.capacity.constants for one in species],
        )
        if keeps_volume := motion.transported and not all(rho and rho[0] == rho[1] for rho in rhos):
            inverse_slopes = 1 / self.interface.crossings.grad_phi_norm
            sizes = Measures(solution).start_volumes(), quadrature.over_interface(self.interface, 1.0, inverse_slopes)
        # Third-order Adams-Moulton for the smooth part, and for the rest the same BDF2 that u obeys.
        rate, stiff = (np.concatenate([balance.rate(is_stiff) for balance in balances]) for is_stiff in (False, True))
        slope = (rate - rate_before) / step.dt
        gain = step.lag * gain_before + stiff / step.rate
        for one, totals in self.scalar.nonlinear.restored.items() if self.scalar.nonlinear else ():
            gain.reshape(len(species), -1)[species.index(one), 0] += totals.sums[0]
        target = target + gain + step.dt * (rate_before + rate) / 2
        target -= step.dt**2 / 6 * step.ratio / (1 + step.ratio) * (slope - slope_before)
        if not np.isfinite(target).all():
            raise NotFinite
        if keeps_volume:
            self._restore_volume(target[-1], sizes[0]()[0], *sizes[1]().tolist())
        targets, flows = (rows.reshape(len(species), -1) for rows in (target, abs(rate) * step.dt + abs(gain)))
        for one, part, own, flow in zip(species, solution.parts, targets, flows, strict=True):
            self._restore_species(one, Measures(part), own, flow[-2] > 1e-10 * own[-2] and not one.equation.rho.reads_u)
        solution.invalidate()
        self.budget = np.array([target, rate, slope, gain]).tolist()

    def _restore_species(self, species: Species, measures: Measures, target: Array, mass_flows: bool) -> None:
        amounts = measures.start_amounts()
        with self.block.borrow() as roughness:
            for k in range(species.equation.components):
                sums = self._find_roughness(measures.solution, k, roughness)
                if k == 0 and mass_flows:
                    # Where mass comes and goes, what it still misses is the error of the balance's own quadrature.
                    # Taking that out at the mean u keeps the answer independent of where u's zero is.
                    target[:-1] *= amounts()[:, -2].sum() / target[-2]
                if defect := target[k] - amounts()[:, k].sum():
                    bounds, mass = species.bounds.range_of(k), float(amounts()[:, -2].sum())
                    self._restore_amount(measures, k, bounds, float(defect), roughness, sums(), mass)

    def _restore_volume(self, target: float, volume: float, area: float, slope: float) -> None:
        """Where rho jumps, a lost volume is a lost amount that no change of u should make up for.

        Moves the interface along its normal, by a small part of a cell and past no node. It takes a step of Newton's
        method and one of the secant's, and what they leave counts in the next step's excess.
        """
        interface, solution, excess, offset = self.interface, self.scalar.solution, volume - target, 0.0
        most = MOST_SHIFT * min(self.block.spacing) * area / (slope or 1)
        for last in (False, True):
            if not (slope > 0 and abs(excess) > 4e-16 * target and abs(offset) < most):
                break
            change = float(np.clip(offset + excess / slope, -most, most)) - offset
            offset += change
            self.block.each(_shift_level, None, change, float(interface.tiny), interface.phi)
            self.block.exchange_halo(interface.phi)
            interface.measure()
            if not last:
                before, excess = excess, Measures(solution).volume("inside") - target
                slope = (before - excess) / change if change else 0.0
        solution.invalidate()

    def _find_roughness(self, solution: Solution, k: int, out: Array) -> Later:
        """Second differences of u within its own side: the gap between high- and low-order interpolation.

        Gives the means of that and of |u|.
        """
        block, interface = self.block, self.interface
        bulk = block.reduce(_roughness, None, solution.u[k], interface.kind, out)
        cut = block.reduce(
            _cut_roughness, interface.cut.count, interface, solution.u[k], solution.interface_values[k], out
        )
        return lambda: (
            block.comm.allreduce(bulk.local_sums + cut.local_sums) / math.prod(a.nodes for a in block.axes)
        ).tolist()

    def _restore_amount(
        self,
        measures: Measures,
        k: int,
        bounds: tuple[float, ...],
        defect: float,
        roughness: Array,
        means: list[float],
        mass: float,
    ) -> None:
        """The defect goes back in proportion to a scale times the weights, or to the room within the bounds if less."""
        block, solution, equation, u = self.block, measures.solution, measures.equation, measures.solution.u[k]
        # At first, a little over what would do if all nodes had room and the same rho.
        sign, scale = math.copysign(1.0, defect), 1.25 * abs(defect) / mass / (means[0] + 1e-13 * means[1] or 1e-100)
        ranges = (bounds[defect > 0] * np.array([equation.law.partition or 1, 1])).tolist()
        with block.borrow() as shape, measures.sampled(equation.rho) as rho:
            lightest = min(equation.rho.constants) if equation.rho.constants else block.range_of(rho.on_nodes[0])[0]
            weights = Weights(roughness, rho.on_nodes, lightest, means[0], 1e-13 * means[1] or 1e-100, equation.free)
            for attempt in range(ATTEMPTS + 1):
                # Only what no node has room for is put outside the bounds.
                limits = ranges if attempt < ATTEMPTS else [sign * math.inf] * 2
                tightest = block.reduce(_shape, None, weights, scale, u, self.interface.phi, sign, limits, shape)
                block.exchange_halo(shape, 3)
                unit = measures.amount_of(shape, solution.closure.interface_values(shape))
                factor = abs(defect) / unit if unit > 0 else math.inf
                fits = factor * tightest.maxima[0] <= 1 + 1e-12
                if fits or (attempt == ATTEMPTS - 1 and unit > 0):
                    block.run("add_scaled", x=u, factor=sign * (factor if fits else 1.0), y=shape, out=u)
                    defect -= sign * unit
                if fits:
                    break
                scale *= 4 * min(max(factor, 1.0), 1e6)
        block.exchange_halo(u)


class Weights(NamedTuple):
    roughness: Array
    rho: tuple[Any, Any]
    lightest: float
    mean: float
    floor: float
    free: Block


def _shift_level(b: Block, node: Item, change: float, tiny: float, phi: Array) -> None:
    side = np.sign(phi[node])
    phi[node] = side * np.maximum(side * (phi[node] + change), np.minimum(side * phi[node], tiny))


def _roughness(b: Block, node: Item, u: Array, kind: Array, out: Array) -> Reduced:
    axes = zip(position(b, node), b.low, b.high, b.strides, strict=True)
    rough = sum(
        abs(u[node - s] + u[node + s] - 2 * u[node]) * np.where((x > low) & (x < high), 1.0, 0.0)
        for x, low, high, s in axes
    )
    out[node] = rough
    return [np.where(kind[node] & CUT == 0, rough, 0.0), abs(u[node])], []


def _cut_roughness(b: Block, i: Item, interface: Interface, u: Array, values: Array, out: Array) -> Reduced:
    node = interface.cut.nodes[i]
    slopes = [(value[i] - u[node]) / theta[i] for value, theta in zip(values, interface.theta, strict=True)]
    out[node] = rough = sum(abs(slopes[2 * a] + slopes[2 * a + 1]) for a in range(b.dimension))
    return [rough, 0.0], []


def _shape(
    b: Block,
    node: Item,
    weights: Weights,
    scale: float,
    u: Array,
    phi: Array,
    sign: float,
    limits: list[float],
    out: Array,
) -> Reduced:
    """Also finds the greatest share of a node's room that it takes."""
    outside, ends = phi[node] > 0, zip(position(b, node), weights.free.begin, weights.free.end, strict=True)
    is_free = math.prod((x >= begin) & (x < end) for x, begin, end in ends)
    # An error in a heavy phase's volume belongs to that phase, however smooth u is in it.
    weight = (
        weights.roughness[node]
        + weights.mean * (1 - weights.lightest / sided(weights.rho, outside, node))
        + weights.floor
    )
    room = np.maximum(sign * (sided(limits, outside, node) - u[node]), 0.0)
    out[node] = shape = np.where(is_free, np.minimum(scale * weight, room), 0.0)
    return [], [shape / (room + 1e-300)]
