"""Makes the amount follow its balance, by putting each step's defect back where u is rough."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..advection.flow import Flow
from ..backends import Array
from ..motion.base import Motion
from ..scalar import Measures, Scalar, Step
from .balance import Balance

MOST_SHIFT = 0.02  # cells per step that the interface is moved for its volume: small against its own move
ATTEMPTS = 8  # to place a defect within the bounds. Each fills the nodes that have least room


class Conserver:
    """The rows of `budget` are the target, the smooth rate, its last slope, and the last stiff gain."""

    def __init__(self, scalar: Scalar, flow: Flow, active: bool) -> None:
        self.scalar, self.flow, self.active = scalar, flow, active
        self.budget: list[list[float]] | None = None
        self.block, self.interface, self.xp = flow.block, flow.geometry.interface, flow.xp

    def state(self) -> dict[str, Any]:
        return {"ledger": self.budget}

    def restore(self, state: dict[str, Any]) -> None:
        self.budget = state["ledger"]

    def _mass(self, measures: Measures) -> float:
        return measures.amount_of(1.0, self.xp.ones(self.interface.theta.shape))

    @contextmanager
    def conserving(self, step: Step, motion: Motion) -> Iterator[None]:
        """Around a step, whose new solution it corrects in place."""
        if self.active and self.budget is None:
            measures = Measures(self.scalar.solution)
            held = np.array([*measures.amount(), self._mass(measures), measures.volume("inside")])
            rate = Balance(measures, self.flow, motion, step.dt).smooth_rate()
            self.budget = np.array([held, rate, 0 * held, 0 * held]).tolist()
        yield
        if self.active:
            self._correct(step, motion)

    def _correct(self, step: Step, motion: Motion) -> None:
        solution, rho = self.scalar.solution, self.scalar.equation.capacity.constants
        target, rate_before, slope_before, gain_before = np.array(self.budget)
        balance = Balance(Measures(solution), self.flow, motion, step.dt)
        # Third-order Adams-Moulton for the smooth part, and for the rest the same BDF2 that u obeys.
        rate = balance.smooth_rate()
        slope = (rate - rate_before) / step.dt
        gain = step.lag * gain_before + balance.stiff_rate() / step.rate
        target = target + gain + step.dt * (rate_before + rate) / 2
        target -= step.dt**2 / 6 * step.ratio / (1 + step.ratio) * (slope - slope_before)
        if motion.transported and not (rho and rho[0] == rho[1]):
            self._restore_volume(target[-1])
        measures = Measures(solution)
        if abs(rate[-2]) * step.dt + abs(gain[-2]) > 1e-10 * target[-2]:
            # Where mass comes and goes, what it still misses is the error of the balance's own quadrature.
            # Taking that out at the mean u keeps the answer independent of where u's zero is.
            target[:-1] *= self._mass(measures) / target[-2]
        self._restore_amounts(measures, target)
        solution.invalidate()
        self.budget = np.array([target, rate, slope, gain]).tolist()

    def _restore_volume(self, target: float) -> None:
        """Where rho jumps, a lost volume is a lost amount that no change of u should make up for.

        Moves the interface along its normal, by a small part of a cell and past no node.
        """
        interface, xp, solution = self.interface, self.xp, self.scalar.solution
        side, most = xp.sign(interface.phi), MOST_SHIFT * min(self.block.spacing)
        # Two points of a secant, the first slope being that of the area.
        measures, start, offset = Measures(solution), interface.phi.copy(), 0.0
        excess = measures.volume("inside") - target
        slope = measures.over_interface(1 / interface.crossings.grad_phi_norm)
        most *= measures.area() / slope if slope > 0 else 0.0
        for _ in range(5):
            if not (slope > 0 and abs(excess) > 4e-16 * target and abs(offset) < most):
                break
            change = float(np.clip(offset + excess / slope, -most, most)) - offset
            offset += change
            interface.phi[...] = side * xp.maximum(side * (start + offset), xp.minimum(side * start, interface.tiny))
            interface.measure()
            before, excess = excess, Measures(solution).volume("inside") - target
            slope = (before - excess) / change if change else 0.0
        solution.invalidate()

    def _roughness(self, k: int) -> Array:
        """Second differences of u within its own side: the gap between high- and low-order interpolation."""
        block, interface, u = self.block, self.interface, self.scalar.solution.u[k]
        rough = block.zeros()
        for a in range(block.dimension):
            inner = block.without([arm // 2 == a for arm in range(2 * block.dimension)])
            below, above = (inner.view(self.xp.roll(u, way * block.strides[a])) for way in (1, -1))
            inner.view(rough)[...] += abs(below + above - 2 * inner.view(u))
        slopes = (self.scalar.solution.interface_values[k] - u[interface.cut.nodes]) / interface.theta
        rough[interface.cut.nodes] = abs(slopes[::2] + slopes[1::2]).sum(axis=0)
        return rough

    def _weights(self, k: int) -> Array:
        block, free, solution = self.block, self.scalar.equation.free, self.scalar.solution
        rough, weights = self._roughness(k), block.zeros()
        sums = block.allreduce(self.xp.stack([block.view(rough).sum(), abs(block.view(solution.u[k])).sum()]))
        mean, size = sums / float(np.prod([axis.nodes for axis in block.axes]))
        # An error in a heavy phase's volume belongs to that phase, however smooth u is in it.
        with block.borrow() as rho:
            heavy = 1 - block.extremes(block.view(solution.equation.rho.fill(solution.time, rho)))[0] / free.view(rho)
        free.view(weights)[...] = free.view(rough) + float(mean) * heavy + (1e-13 * float(size) or 1e-100)
        return weights

    def _restore_amounts(self, measures: Measures, target: Array) -> None:
        solution, xp = measures.solution, self.xp
        outside = self.interface.phi > 0
        for k, (u, amount) in enumerate(zip(solution.u, measures.amount(), strict=True)):
            defect, weights, limits = target[k] - amount, self._weights(k), self.scalar.bounds.table[k]
            up = int(defect > 0)
            room = xp.maximum((2 * up - 1) * (xp.where(outside, limits[2 + up], limits[up]) - u), 0.0)
            for attempt in range(1, ATTEMPTS + 1):
                if defect == 0:
                    break
                # Only what no node has room for is put outside the bounds.
                shape = weights * (room > 0) if attempt < ATTEMPTS else weights
                self.block.exchange_halo(shape)
                unit = measures.amount_of(shape, solution.closure.interface_values(shape))
                if unit <= 0:
                    continue
                wanted = abs(defect) / unit * shape
                overflows = (self.block.view(wanted) > self.block.view(room)).any()
                fits = attempt == ATTEMPTS or not self.block.allreduce(overflows, "max")
                given = wanted if fits else xp.minimum(wanted, room)
                u += np.sign(defect) * given
                if fits:
                    break
                room -= given
                defect -= np.sign(defect) * measures.amount_of(given, solution.closure.interface_values(given))
