"""The rate at which the amount changes, from the equation and the data.

    d/dt amount = int (f - rho decay u + u (rho div V + D rho / Dt))  -  int_interface [mu du/dn]
                  + int_walls (mu du/dn - rho u V . n)  -  int_interface [rho u] slip

Each array here has a row per component of u, then one for the mass and one for the inside's volume.
"""

from typing import Any

import numpy as np

from ..advection.compression import NUDGE, derivative, divergence_of, within_walls
from ..advection.flow import Flow
from ..backends import Array, Block
from ..backends.items import Item, Reduced, column, pick, sided
from ..levelset import quadrature
from ..levelset.geometry import WallNodes
from ..levelset.quadrature import Later
from ..model import all_zero
from ..motion.base import Motion
from ..scalar import Measures, Solution
from ..scalar.integrands import Densities, Plain

OF_U, OF_RHO, ALL = slice(-2), slice(-1), slice(None)


class Balance:
    """It starts all its sums. The smooth rate is what the data and the flow bring. The stiff rate is what diffusion
    and decay bring, and may be unbounded at a sharp start."""

    def __init__(self, measures: Measures, flow: Flow, motion: Motion, dt: float, whole: Solution) -> None:
        """The measures are of one species of the `whole` u."""
        self.whole = whole
        self.measures, self.flow, self.motion, self.dt = measures, flow, motion, dt
        self.solution, self.equation, self.time = measures.solution, measures.equation, measures.solution.time
        self.block, self.xp, self.crossings, self.geometry = flow.block, flow.xp, measures.crossings, flow.geometry
        self._terms: list[tuple[bool, Any, float, Later]] = []  # whether it is stiff, its rows, its sign, its value
        self._start_data()
        self._start_flow()
        self._start_stiff()

    def rate(self, stiff: bool) -> Array:
        rates = np.zeros(self.equation.components + 2)
        for is_stiff, rows, sign, later in self._terms:
            if is_stiff == stiff:
                rates[rows] += sign * later()
        return rates

    def _in_box(self, later: Later, rows: slice = ALL) -> Later:
        """Of `Densities` over both phases; but the last row is the inside's."""
        return lambda: np.append(later().sum(axis=0)[:-1], later()[0, -1])[rows]

    def _start_data(self) -> None:
        equation, measures = self.equation, self.measures
        for k, source in enumerate(equation.sources):
            if not all_zero(source.fields):
                with measures.sampled(source) as integrand:
                    if source.reads_u:  # a fast reaction's rate is in balance with the step on the nodes alone
                        integrand = Plain(integrand.on_nodes, (integrand.on_nodes[0][self.crossings.node],) * 2)
                    gain = quadrature.over_phases(self.geometry, integrand)
                self._terms.append((source.reads_u, k, 1, lambda gain=gain: gain().sum()))  # type: ignore[misc]
            if not all_zero(equation.law.flux):
                flux = self.geometry.briefly_on_crossings(equation.law.flux[k], self.time)
                self._terms.append(
                    (equation.law.reacts, slice(k, k + 1), -1, quadrature.over_interface(self.geometry.interface, flux))
                )
        through_walls = measures.start_wall_fluxes() if equation.walls else list
        for stiff in (False, True):
            if arms := [wall.arm for wall in equation.walls if (wall.sets_level or wall.reacts) == stiff]:
                self._terms.append((stiff, OF_U, 1, lambda arms=arms: through_walls()[arms].sum(axis=0)))  # type: ignore[misc]

    def _start_flow(self) -> None:
        flow, measures, solution, walls = self.flow, self.measures, self.solution, self.geometry.wall_nodes
        if flow.moves and (divergence := divergence_of(flow, self.whole)):
            self._terms.append((False, ALL, 1, self._in_box(measures.start_amounts(factor=divergence))))
        if self.equation.capacity.constants is None:
            nodes, rise = self.block.nodes(), self.block.zeros()
            on_nodes = (
                self.block.position(nodes),
                solution.interface.phi[nodes] > 0,
                self.xp.take(self.whole.u, nodes, axis=1),
            )
            rise[nodes] = self._rise_of_rho(*on_nodes)
            on_crossings = self._rise_of_rho(self.crossings.points, self.crossings.outside, self.whole.on_crossings())
            densities = Densities(
                solution.interface,
                list(solution.u),
                solution.interface_values,
                None,
                Plain((rise,) * 2, (on_crossings,) * 2),
            )
            self._terms.append(
                (False, OF_RHO, 1, self._in_box(quadrature.over_phases(self.geometry, densities), OF_RHO))
            )
        if flow.moves and self.equation.walls:
            velocity = flow.at(
                walls.points, self.time, self.xp.take(self.whole.u, walls.nodes, axis=1) if flow.coupled else None
            )
            rho, weights = (
                self.equation.capacity.briefly_at(walls.nodes, self.time),
                quadrature.wall_weights(self.geometry),
            )
            ends = [0.0 if axis.periodic else way for axis in self.block.axes for way in (-1.0, 1.0)]
            fields = solution.u, solution.interface.phi
            outflow = self.block.reduce(_outflow, len(weights), walls, weights, ends, velocity, rho, *fields)
            self._terms.append((False, ALL, -1, lambda: outflow.sums))
        if (slip := self.motion.given_slip(self.whole, self.dt)) is not None:
            self._terms.append((False, ALL, 1, self._swept(slip)))

    def _rise_of_rho(self, points: Array, outside: Array, u: Array) -> Array:
        """Along the flow."""
        velocity, within = (
            self.flow.at(points, self.time, u) / self.block.column("spacing"),
            within_walls(self.block, points),
        )
        return derivative(
            lambda t: self.equation.capacity.at(within + t * velocity, outside, self.time + t, u), NUDGE * self.dt / 8
        )

    def _swept(self, slip: Array) -> Later:
        rho, areas = self.equation.capacity.on_crossings(self.time), quadrature.area_weights(self.geometry.interface)
        totals = self.block.reduce(
            _swept, len(areas), self.crossings.outside, areas, slip, rho, self.solution.on_crossings()
        )
        return lambda: totals.sums

    def _start_stiff(self) -> None:
        measures = self.measures
        if self.equation.solved:
            through_surface = measures.start_interface_flux()
            self._terms.append((True, OF_U, 1, lambda: np.array(through_surface())))
        if self.equation.decay.constants != (0, 0):
            with measures.sampled(self.equation.decay) as decay:
                self._terms.append(
                    (True, OF_U, -1, self._in_box(measures.start_amounts(factor=decay, tangent=True), OF_U))
                )
        if melting := self.motion.phase_change(self.whole):
            speed, latent_heat = melting
            self._terms.append((True, ALL, 1, self._swept(speed)))
            self._terms.append(
                (True, slice(1), 1, quadrature.over_interface(self.geometry.interface, speed * latent_heat))
            )


def _carried(volume: Item, rho: Item, u: list[Item], outside: Item) -> Reduced:
    return [*(volume * rho * value for value in u), volume * rho, np.where(outside, 0.0, volume)], []


def _outflow(
    b: Block,
    i: Item,
    walls: WallNodes,
    weights: Array,
    ends: list[float],
    velocity: Array,
    rho: Any,
    u: Array,
    phi: Array,
) -> Reduced:
    node, arm = walls.nodes[i], walls.arms[i]
    volume = weights[i] * pick(arm, ends) * velocity[arm // 2, i]
    return _carried(volume, sided(rho, phi[node] > 0, i), column(u, node), phi[node] > 0)


def _swept(b: Block, j: Item, outside: Array, areas: Array, slip: Array, rho: Any, u: Array) -> Reduced:
    volume = areas[j] * np.where(outside[j], -slip[j], slip[j])
    return _carried(volume, sided(rho, outside[j], j), column(u, j), outside[j])
