"""Makes the amount follow its balance, by putting each step's defect back where u is rough."""

from typing import Any

import numpy as np

from ..backends import Array
from .balance import Balance
from .bounds import Bounds
from .flow import Flow
from .measures import Measures
from .motion import Motion, Prescribed
from .state import State
from .step import Step


class Conserver:
    """The rows of `ledger` are what is due, the smooth rate, its last slope, and the last stiff gain."""

    def __init__(self, flow: Flow, bounds: Bounds) -> None:
        self.flow, self.bounds, self.domain, self.block, self.xp = flow, bounds, flow.domain, flow.block, flow.xp
        self.ledger: Any = None

    def _mass(self, measures: Measures) -> float:
        return measures.amount_of(1.0, self.xp.ones(self.domain.interface.theta.shape))

    def start(self, state: State, motion: Motion, dt: float) -> None:
        measures = Measures(state)
        held = np.array([*measures.amount(), self._mass(measures), measures.volume("inside")])
        self.ledger = np.array([held, Balance(measures, self.flow, motion, dt).smooth_rate(), 0 * held, 0 * held])

    def correct(self, step: Step, state: State, motion: Motion) -> Any:
        """Corrects the state in place. Returns the new ledger, for the caller to keep if the step succeeds."""
        due, rate_before, slope_before, gain_before = self.ledger
        balance = Balance(Measures(state), self.flow, motion, step.dt)
        # Third-order Adams-Moulton for the smooth part, and for the rest the same BDF2 that u obeys.
        rate = balance.smooth_rate()
        slope = (rate - rate_before) / step.dt
        gain = step.lag * gain_before + balance.stiff_rate() / step.rate
        due = due + gain + step.dt * (rate_before + rate) / 2
        due -= step.dt**2 / 6 * step.ratio / (1 + step.ratio) * (slope - slope_before)
        rho = self.domain.pair("rho")
        if motion.material and not (motion.rests or isinstance(motion, Prescribed)) and not (rho and rho[0] == rho[1]):
            self._restore_volume(state, due[-1])
        measures = Measures(state)
        if abs(rate[-2]) * step.dt + abs(gain[-2]) > 1e-10 * due[-2]:
            # Where mass comes and goes, what it still misses is the error of the balance's own quadrature.
            # Taking that out at the mean u keeps the answer independent of where u's zero is.
            due[:-1] *= self._mass(measures) / due[-2]
        self._restore_amounts(measures, due)
        state.forget()
        return np.array([due, rate, slope, gain])

    def _restore_volume(self, state: State, due: float) -> None:
        """Where rho jumps, a lost volume is a lost amount that no change of u should make up for.

        Moves the interface along its normal, by a small part of a cell and past no node.
        """
        interface, xp = self.domain.interface, self.xp
        side, most = xp.where(interface.phi > 0, 1.0, -1.0), 0.02 * min(self.block.spacing)
        # Two points of a secant, the first slope being that of the area.
        measures, start, offset = Measures(state), interface.phi.copy(), 0.0
        excess, slope = measures.volume("inside") - due, measures.over_interface(1 / interface.crossings.grad_phi_norm)
        most *= measures.area() / slope if slope > 0 else 0.0
        for _ in range(5):
            if not (slope > 0 and abs(excess) > 4e-16 * due and abs(offset) < most):
                break
            change = float(np.clip(offset + excess / slope, -most, most)) - offset
            offset += change
            interface.phi[...] = side * xp.maximum(side * (start + offset), xp.minimum(side * start, interface.tiny))
            interface.measure()
            before, excess = excess, Measures(state).volume("inside") - due
            slope = (before - excess) / change if change else 0.0
        state.forget()

    def _roughness(self, state: State, k: int) -> Array:
        """Second differences of u within its own side: the gap between high- and low-order interpolation."""
        block, interface, u = self.block, self.domain.interface, state.u[k]
        rough = block.zeros()
        for a in range(block.dimension):
            inner = block.without([arm // 2 == a for arm in range(2 * block.dimension)])
            below, above = (inner.view(self.xp.roll(u, way * block.strides[a])) for way in (1, -1))
            inner.view(rough)[...] += abs(below + above - 2 * inner.view(u))
        slopes = (state.ends[k] - u[interface.cut.nodes]) / interface.theta
        rough[interface.cut.nodes] = abs(slopes[::2] + slopes[1::2]).sum(axis=0)
        return rough

    def _weights(self, state: State, k: int) -> Array:
        block, domain, rho = self.block, self.domain, self.domain.scratch
        rough = self._roughness(state, k)
        nodes = float(np.prod([axis.nodes for axis in block.axes]))
        mean, size = (
            block.allreduce(self.xp.stack([block.view(rough).sum(), abs(block.view(state.u[k])).sum()])) / nodes
        )
        # An error in a heavy phase's volume belongs to that phase, however smooth u is in it.
        domain.fill_phases("rho", state.time, rho)
        heavy = 1 - block.extremes(block.view(rho))[0] / domain.free.view(rho)
        weights = block.zeros()
        domain.free.view(weights)[...] = domain.free.view(rough) + float(mean) * heavy + (1e-13 * float(size) or 1e-100)
        return weights

    def _restore_amounts(self, measures: Measures, due: Any) -> None:
        state, xp = measures.state, self.xp
        outside = self.domain.interface.phi > 0
        for k, (u, amount) in enumerate(zip(state.u, measures.amount(), strict=True)):
            defect, weights, limits = due[k] - amount, self._weights(state, k), self.bounds.table[k]
            up = int(defect > 0)
            room = xp.maximum((2 * up - 1) * (xp.where(outside, limits[2 + up], limits[up]) - u), 0.0)
            for attempt in range(8):
                if defect == 0:
                    break
                # Only what no node has room for is put outside the bounds.
                shape = weights * (room > 0) if attempt < 7 else weights
                self.block.exchange_halo(shape)
                unit = measures.amount_of(shape, state.closure.ends(shape, None))
                if unit <= 0:
                    continue
                wanted = abs(defect) / unit * shape
                fits = attempt == 7 or not self.block.allreduce(
                    (self.block.view(wanted) > self.block.view(room)).any(), "max"
                )
                given = wanted if fits else xp.minimum(wanted, room)
                u += np.sign(defect) * given
                if fits:
                    break
                room -= given
                defect -= np.sign(defect) * measures.amount_of(given, state.closure.ends(given, None))
