"""The rate at which the amount changes, from the equation and the data.

    d/dt amount = int (f - rho decay u + u (rho div V + D rho / Dt))  -  int_interface [mu du/dn]
                  + int_walls (mu du/dn - rho u V . n)  -  int_interface [rho u] slip

Each array here has a row per component of u, then one for the mass and one for the inside's volume.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from ..model.problem import PHASES
from .flow import Flow
from .measures import Measures
from .motion import Melted, Motion, Prescribed

NUDGE = 1 / 32  # cells, for derivatives of the user's fields
Density = Callable[[Array, Array, Array], Array]  # of the points, whether each is outside, and u there


def _derivative(function: Callable[[float], Array], step: float) -> Array:
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


class Balance:
    def __init__(self, measures: Measures, flow: Flow, motion: Motion, dt: float) -> None:
        self.measures, self.flow, self.motion, self.dt = measures, flow, motion, dt
        self.state, self.domain, self.block, self.xp = measures.state, flow.domain, flow.block, flow.xp
        self.statement, self.time = flow.domain.statement, measures.state.time

    def _by_side(self, name: str, points: Array, outside: Array, later: float = 0.0, component: int = 0) -> Array:
        phi = self.xp.where(outside, 1.0, -1.0) * self.domain.interface.tiny
        fields = (self.statement.component(f"{phase}.{name}", component) for phase in PHASES)
        values = [self.domain.sampler.at(field, points, self.time + later, phi, order=2) for field in fields]
        return self.xp.where(outside, values[1], values[0])

    def _densities(self, points: Array, outside: Array, u: Array) -> Array:
        rho = self._by_side("rho", points, outside)
        return self.xp.stack([*(rho * u), rho, 1.0 - outside])

    def _growth(self, points: Array, outside: Array, u: Array) -> Array:
        """By compression, and by the change of rho along the flow."""
        block, flow, xp, divergence = self.block, self.flow, self.xp, 0.0
        within = xp.clip(points, block.column("low") + 2 * NUDGE, block.column("high") - 2 * NUDGE)
        for a, h in enumerate(block.spacing):
            if flow.moves and flow.fields[a % len(flow.fields)].constant is None:

                def speed(cells: float, a: int = a) -> Array:
                    there = within + cells * (xp.arange(block.dimension)[:, None] == a)
                    return flow.at(there, self.time, self.state.sample_all(there, outside) if flow.coupled else None)[a]

                divergence = divergence + _derivative(speed, NUDGE) / h
        growth = divergence * self._densities(points, outside, u)
        if self.domain.pair("rho") is None:
            velocity = flow.at(points, self.time, u) / block.column("spacing")
            rise = _derivative(
                lambda span: self._by_side("rho", within + span * velocity, outside, span), NUDGE * self.dt / 8
            )
            growth[:-2] += rise * u
            growth[-2] += rise
        return growth

    def _over_box(self, density: Density) -> Any:
        crossings, field, nodes = self.measures.crossings, self.domain.scratch, self.block.nodes()
        on_nodes = density(
            self.block.position(nodes), self.domain.interface.phi[nodes] > 0, self.xp.take(self.state.u, nodes, axis=1)
        )
        totals = []
        for values, on_crossings in zip(
            on_nodes, density(crossings.points, crossings.outside, self.state.on_crossings()), strict=True
        ):
            field[nodes] = values
            totals.append(self.measures.integral(field, on_crossings))
        return np.array(totals)

    def _swept(self, slip: Array) -> Any:
        crossings = self.measures.crossings
        densities = self._densities(crossings.points, crossings.outside, self.state.on_crossings())
        # Each side's crossings carry half the weights.
        return np.array(
            [
                self.measures.over_interface(self.xp.where(crossings.outside, -2.0, 2.0) * slip * one)
                for one in densities
            ]
        )

    def smooth_rate(self) -> Any:
        """What the data and the flow bring."""
        domain, measures, crossings = self.domain, self.measures, self.measures.crossings
        rates = np.zeros(len(self.state.u) + 2)
        for k in range(len(self.state.u)):
            if not all(self.statement.is_zero(f"{phase}.source") for phase in PHASES):
                domain.fill_phases("source", self.time, domain.scratch, k)
                rates[k] += measures.integral(
                    domain.scratch, self._by_side("source", crossings.points, crossings.outside, 0.0, k)
                )
            if not self.statement.is_zero("interface.flux"):
                rates[k] -= measures.over_interface(domain.on_interface("interface.flux", self.time, k))
        if any(field.constant is None for field in self.flow.fields) or domain.pair("rho") is None:
            rates += self._over_box(self._growth)
        for side in domain.sides:
            if not (side.fixed or side.robin):
                rates[:-2] += measures.wall_flux(side.arm)
            if self.flow.moves:
                u = self.xp.take(self.state.u, side.nodes, axis=1)
                outflow = side.outward * self.flow.at(side.points, self.time, u)[side.axis]
                densities = self._densities(side.points, domain.interface.phi[side.nodes] > 0, u)
                rates -= [measures.over_wall(side, outflow * one) for one in densities]
        if isinstance(self.motion, Prescribed):
            rates += self._swept(self.motion.slip(self.state, self.dt / 1024, self.dt / 1024))
        return rates

    def stiff_rate(self) -> Any:
        """What diffusion and decay bring. It may be unbounded at a sharp start."""
        domain, measures, rates = self.domain, self.measures, np.zeros(len(self.state.u) + 2)
        for side in domain.sides:
            if side.fixed or side.robin:
                rates[:-2] += measures.wall_flux(side.arm)
        if domain.pair("decay") != (0, 0):
            rates[:-2] -= self._over_box(
                lambda at, outside, u: self._by_side("decay", at, outside) * self._densities(at, outside, u)[:-2]
            )
        if isinstance(self.motion, Melted):
            speed = self.motion.slip(self.state, 0.0)
            rates += self._swept(speed)
            rates[0] += measures.over_interface(speed * domain.on_interface("interface.latent_heat", self.time))
        return rates
