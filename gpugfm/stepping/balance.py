"""The rate at which the amount changes, from the equation and the data.

    d/dt amount = int (f - rho decay u + u (rho div V + D rho / Dt))  -  int_interface [mu du/dn]
                  + int_walls (mu du/dn - rho u V . n)  -  int_interface [rho u] slip

Each array here has a row per component of u, then one for the mass and one for the inside's volume.
"""

from collections.abc import Callable

import numpy as np

from ..advection.flow import Flow
from ..backends import Array
from ..model import all_zero
from ..motion.base import Motion
from ..scalar import Measures

NUDGE = 1 / 32  # cells, for derivatives of the user's fields: fourth-order differences then give seven digits
Density = Callable[[Array, Array, Array], Array]  # of the points, whether each is outside, and u there


def _derivative(function: Callable[[float], Array], step: float) -> Array:
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


class Balance:
    def __init__(self, measures: Measures, flow: Flow, motion: Motion, dt: float) -> None:
        self.measures, self.flow, self.motion, self.dt = measures, flow, motion, dt
        self.solution, self.equation, self.time = measures.solution, measures.equation, measures.solution.time
        self.block, self.xp, self.crossings = flow.block, flow.xp, measures.crossings

    def _densities(self, points: Array, outside: Array, u: Array) -> Array:
        rho = self.equation.capacity.at(points, outside, self.time)
        return self.xp.stack([*(rho * u), rho, 1.0 - outside])

    def _growth(self, points: Array, outside: Array, u: Array) -> Array:
        """By compression, and by the change of rho along the flow."""
        block, flow, xp, rho = self.block, self.flow, self.xp, self.equation.capacity
        divergence: Array | float = 0.0
        within = xp.clip(points, block.column("low") + 2 * NUDGE, block.column("high") - 2 * NUDGE)
        for a, h in enumerate(block.spacing):
            if flow.moves and flow.fields[a % len(flow.fields)].constant is None:

                def speed(cells: float, a: int = a) -> Array:
                    there = within + cells * (xp.arange(block.dimension)[:, None] == a)
                    u_there = self.solution.sample_all(there, outside) if flow.coupled else None
                    return flow.at(there, self.time, u_there)[a]

                divergence = divergence + _derivative(speed, NUDGE) / h
        growth = divergence * self._densities(points, outside, u)
        if rho.constants is None:
            velocity = flow.at(points, self.time, u) / block.column("spacing")
            rise = _derivative(lambda t: rho.at(within + t * velocity, outside, self.time + t), NUDGE * self.dt / 8)
            growth[:-2] += rise * u
            growth[-2] += rise
        return growth

    def _over_box(self, density: Density) -> Array:
        crossings, nodes, totals = self.crossings, self.block.nodes(), []
        outside, u = self.solution.interface.phi[nodes] > 0, self.xp.take(self.solution.u, nodes, axis=1)
        on_nodes = density(self.block.position(nodes), outside, u)
        on_crossings = density(crossings.points, crossings.outside, self.solution.on_crossings())
        with self.block.borrow() as integrand:
            for values, on_interface in zip(on_nodes, on_crossings, strict=True):
                integrand[nodes] = values
                totals.append(self.measures.integral(integrand, on_interface))
        return np.array(totals)

    def _swept(self, slip: Array) -> Array:
        crossings = self.crossings
        densities = self._densities(crossings.points, crossings.outside, self.solution.on_crossings())
        signed = self.xp.where(crossings.outside, -2.0, 2.0) * slip  # each side's crossings carry half the weights
        return np.array([self.measures.over_interface(signed * one) for one in densities])

    def smooth_rate(self) -> Array:
        """What the data and the flow bring."""
        equation, measures, crossings, time = self.equation, self.measures, self.crossings, self.time
        rates = np.zeros(equation.components + 2)
        for k, source in enumerate(equation.sources):
            if not all_zero(source.fields):
                with self.block.borrow() as values:
                    on_crossings = source.at(crossings.points, crossings.outside, time)
                    rates[k] += measures.integral(source.fill(time, values), on_crossings)
            if not all_zero(equation.law.flux):
                rates[k] -= measures.over_interface(equation.geometry.on_crossings(equation.law.flux[k], time))
        if any(field.constant is None for field in self.flow.fields) or equation.capacity.constants is None:
            rates += self._over_box(self._growth)
        for condition in equation.walls:
            if not condition.sets_level:
                rates[:-2] += measures.wall_flux(condition.arm)
            if self.flow.moves:
                wall, u = condition.wall, self.xp.take(self.solution.u, condition.wall.nodes, axis=1)
                outflow = wall.outward * self.flow.at(wall.points, time, u)[wall.axis]
                densities = self._densities(wall.points, self.solution.interface.phi[wall.nodes] > 0, u)
                rates -= [measures.over_wall(wall, outflow * one) for one in densities]
        if (slip := self.motion.given_slip(self.solution, self.dt)) is not None:
            rates += self._swept(slip)
        return rates

    def stiff_rate(self) -> Array:
        """What diffusion and decay bring. It may be unbounded at a sharp start."""
        decay, time, rates = self.equation.decay, self.time, np.zeros(self.equation.components + 2)
        for condition in self.equation.walls:
            if condition.sets_level:
                rates[:-2] += self.measures.wall_flux(condition.arm)
        if self.equation.solved:
            rates[:-2] += self.measures.interface_flux()
        if decay.constants != (0, 0):
            rates[:-2] -= self._over_box(lambda x, side, u: decay.at(x, side, time) * self._densities(x, side, u)[:-2])
        if melting := self.motion.phase_change(self.solution):
            speed, latent_heat = melting
            rates += self._swept(speed)
            rates[0] += self.measures.over_interface(speed * latent_heat)
        return rates
