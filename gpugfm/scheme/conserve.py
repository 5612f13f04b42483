"""Makes the amount follow its balance, by putting each step's defect back where u is rough.

    d/dt amount = int (f - rho decay u + u (rho div V + D rho / Dt))  -  int_interface [mu du/dn]
                  + int_walls (mu du/dn - rho u V . n)  -  int_interface [rho u] slip
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from ..model.problem import PHASES
from .bounds import Bounds
from .flow import Flow
from .measures import Measures
from .motion import Melted, Motion, Prescribed
from .state import State
from .step import Step

NUDGE = 1 / 32  # cells, for derivatives of the user's fields


def _derivative(function: Callable[[float], Array], step: float) -> Array:
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


class Balance:
    """`ledger` holds, per component: the amount due, the last rate from data, and the last gain through u."""

    def __init__(self, flow: Flow, bounds: Bounds) -> None:
        self.flow, self.bounds, self.domain = flow, bounds, flow.domain
        self.block, self.xp, self.statement = flow.block, flow.xp, flow.domain.statement
        self.ledger: Any = None

    def start(self, state: State) -> None:
        measures = Measures(state)
        self.ledger = np.array([measures.amount(), self._from_data(measures), np.zeros(len(state.u))])

    def _by_side(self, name: str, points: Array, outside: Array, time: float, component: int = 0) -> Array:
        phi = self.xp.where(outside, 1.0, -1.0) * self.domain.interface.tiny
        fields = (self.statement.component(f"{phase}.{name}", component) for phase in PHASES)
        inside_values, outside_values = (self.domain.sampler.at(field, points, time, phi, order=2) for field in fields)
        return self.xp.where(outside, outside_values, inside_values)

    def _from_data(self, measures: Measures) -> Any:
        """The part of the balance that does not depend on u."""
        domain, crossings, time = self.domain, measures.crossings, measures.state.time
        rates = np.zeros(self.statement.components)
        for k in range(len(rates)):
            if not all(self.statement.is_zero(f"{phase}.source") for phase in PHASES):
                domain.fill_phases("source", time, domain.scratch, k)
                rates[k] += measures.integral(domain.scratch, self._by_side("source", crossings.points, crossings.outside, time, k))
            if not self.statement.is_zero("interface.flux"):
                rates[k] -= measures.over_interface(domain.on_interface("interface.flux", time, k))
        return rates + sum(np.array(measures.wall_flux(side.arm)) for side in domain.sides if not (side.fixed or side.robin))

    def _growth(self, state: State, points: Array, outside: Array, u: Array, dt: float) -> Array:
        """rho (div V - decay) + D rho / Dt, the factor of u in the balance."""
        block, flow, time, xp = self.block, self.flow, state.time, self.xp
        rate = -self._by_side("decay", points, outside, time)
        within = xp.clip(points, block.column("low") + 2 * NUDGE, block.column("high") - 2 * NUDGE)
        for a, h in enumerate(block.spacing):
            if flow.moves and flow.fields[a % len(flow.fields)].constant is None:

                def speed(cells: float, a: int = a) -> Array:
                    there = within + cells * (xp.arange(block.dimension)[:, None] == a)
                    return flow.at(there, time, state.sample_all(there, outside) if flow.coupled else None)[a]

                rate = rate + _derivative(speed, NUDGE) / h
        growth = rate * self._by_side("rho", points, outside, time)
        if self.domain.pair("rho") is None:
            velocity = flow.at(points, time, u) / block.column("spacing")
            growth += _derivative(lambda span: self._by_side("rho", within + span * velocity, outside, time + span), NUDGE * dt / 8)
        return growth

    def _through_u(self, measures: Measures, motion: Motion, dt: float) -> Any:
        state, domain, crossings, xp = measures.state, self.domain, measures.crossings, self.xp
        rates, on_crossings = np.zeros(len(state.u)), state.on_crossings()
        uniform_flow = all(field.constant is not None for field in self.flow.fields)
        if not (uniform_flow and domain.pair("rho") and domain.pair("decay") == (0, 0)):
            nodes = self.block.nodes()
            points = self.block.position(nodes)
            growth = self._growth(state, points, domain.interface.phi[nodes] > 0, state.u[:, nodes], dt)
            at_crossings = self._growth(state, crossings.points, crossings.outside, on_crossings, dt)
            for k, u in enumerate(state.u):
                domain.scratch[nodes] = growth * u[nodes]
                rates[k] += measures.integral(domain.scratch, at_crossings * on_crossings[k])
        for side in domain.sides:
            if side.fixed or side.robin:
                rates += measures.wall_flux(side.arm)
            if self.flow.moves:
                u = state.u[:, side.nodes]
                outflow = side.outward * self.flow.at(side.points, state.time, u)[side.axis]
                rates -= [measures.over_wall(side, outflow * domain.at_nodes("rho", side.nodes, state.time) * one) for one in u]
        if isinstance(motion, Prescribed | Melted):
            slip = motion.slip(state, dt / 1024, dt / 1024)
            # Each side's crossings carry half the weights.
            swept = xp.where(crossings.outside, -2.0, 2.0) * slip * measures.rho_on_crossings
            rates += [measures.over_interface(swept * one) for one in on_crossings]
            if self.statement.melting:
                rates += measures.over_interface(slip * domain.on_interface("interface.latent_heat", state.time))
        return rates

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
        mean, size = block.total(self.xp.stack([block.view(rough).sum(), abs(block.view(state.u[k])).sum()])) / nodes
        # An error in a heavy phase's volume belongs to that phase, however smooth u is in it.
        domain.fill_phases("rho", state.time, rho)
        heavy = 1 - block.extremes(block.view(rho))[0] / domain.free.view(rho)
        weights = block.zeros()
        domain.free.view(weights)[...] = domain.free.view(rough) + float(mean) * heavy + (1e-13 * float(size) or 1e-100)
        return weights

    def correct(self, step: Step, state: State, motion: Motion) -> Any:
        """Corrects u in place. Returns the new ledger, for the caller to keep if the step succeeds."""
        measures, xp = Measures(state), self.xp
        due, data_before, gain_before = self.ledger
        data = self._from_data(measures)
        # The trapezoid rule for the data, and for the rest the same BDF2 that u obeys.
        gain = step.lag * gain_before + self._through_u(measures, motion, step.dt) / step.rate
        due = due + step.dt * (data_before + data) / 2 + gain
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
                self.block.fill(shape)
                unit = measures.amount_of(shape, state.closure.ends(shape, None))
                if unit <= 0:
                    continue
                wanted = abs(defect) / unit * shape
                fits = attempt == 7 or not self.block.total((self.block.view(wanted) > self.block.view(room)).any(), "max")
                given = wanted if fits else xp.minimum(wanted, room)
                u += np.sign(defect) * given
                if fits:
                    break
                room -= given
                defect -= np.sign(defect) * measures.amount_of(given, state.closure.ends(given, None))
        state.forget()
        return np.array([due, data, gain])
