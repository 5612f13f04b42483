"""Steady states that the equation leaves open: in an insulator, and in a pore that no wall or decay holds.

Each takes the state that a run in time would end in. An insulator keeps its initial u, and a pore its initial amount.
"""

import math
from collections.abc import Callable

import numpy as np

from ..backends import Array
from ..diffusion import System
from ..errors import InputError
from ..levelset import quadrature
from ..levelset.bodies import Bodies
from .solution import Solution

IMBALANCE = 0.02  # the share of the sources that may fail to cancel, since their sum is only second order


class Pores:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.equation, self.time = solution, solution.equation, solution.time
        self.block, self.interface, self.xp = block, interface, xp = solution.block, solution.interface, solution.xp
        self._insulating = self.equation.mu.is_zero(interface.phi)
        self.bodies = Bodies(block, ~block.view(self._insulating))
        self._rho, decay = (
            one.fill_checked(self.time, block.zeros()) for one in (self.equation.rho, self.equation.decay)
        )
        self._idle = self._insulating & (decay == 0)
        self.floating = self.bodies.total(self._holds(decay)) == 0
        self.floating[0] = False
        self._masses = self._rho * interface.volumes
        self._neutral = xp.where(interface.phi > 0, 1.0, self.equation.law.partition or 1.0)
        self._amounts = [self.bodies.total(self._masses * u) for u in solution.u]
        self._driven = np.full(self.bodies.count, not self.equation.mu.zero_sides)  # so that u may vary within it
        self._excess = [self._imbalance(k) for k in range(len(solution.u))]

    def _holds(self, decay: Array) -> Array:
        """Positive where something ties u to a value."""
        holds, crossings = decay.copy(), self.interface.crossings
        for wall in self.equation.walls:
            holds[wall.wall.nodes] += 1.0 if wall.fixed else wall.flux_law(self.time)[1]
        coefficient = self.equation.law.exchange(self.time, 0)[1]
        holds[self.interface.cut.nodes] += self.interface.per_node(coefficient + 0 * crossings.theta)
        return holds

    def _supply(self, k: int, treat: Callable[[Array], Array]) -> Array:
        """What each node gains per unit time."""
        equation, interface, block = self.equation, self.interface, self.block
        cell = math.prod(block.spacing)
        gains = treat(equation.sources[k].fill(self.time, block.zeros())) * interface.volumes * cell
        for condition in (wall for wall in equation.walls if not wall.fixed):
            wall = condition.wall
            areas = interface.dual_cells(wall.nodes, wall.axis) * cell / block.spacing[wall.axis]
            gains[wall.nodes] += treat(condition.flux_law(self.time, k)[0]) * areas
        areas = quadrature.area_weights(interface) / (1 if equation.mu.zero_sides else 2)
        from_law = interface.per_node(treat(equation.law.exchange(self.time, k)[0] * areas))
        gains[interface.cut.nodes] += from_law * ~self._insulating[interface.cut.nodes]
        return gains

    def _imbalance(self, k: int) -> np.ndarray:
        """By body, the uniform source that the data of a floating one leave over."""
        block, gross = self.block, self._supply(k, abs)
        if block.range_of(gross * self._idle)[1] > 0:
            raise InputError("source: an insulator with a source and no decay has no steady state.")
        net, gross = self.bodies.total(self._supply(k, lambda values: values)), self.bodies.total(gross)
        for body in np.flatnonzero(self.floating & (abs(net) > IMBALANCE * gross)):
            where = (
                "with no Dirichlet or Robin wall"
                if self.bodies.count == 2
                else "in a pore that touches no Dirichlet or Robin wall"
            )
            raise InputError(
                f"walls: {where}, a steady state needs the sources, the wall fluxes and the interface's to balance. "
                f"They add {net[body]:.3g} per unit time, of {gross[body]:.3g} in all."
            )
        self._driven |= gross > 0
        return self.floating * net / (self.bodies.total(self.interface.volumes) * math.prod(block.spacing) + 1e-300)

    def held(self) -> Array:
        """Whether each node belongs to a body whose u the equation fixes."""
        return (self.bodies.spread(self.floating) == 0) & ~self._insulating

    def rates(self) -> Array:
        """A time derivative's factor that pins all that is uniform, and one node of any other floating body."""
        block, bodies = self.block, self.bodies
        with block.borrow() as mu:
            stiff = (block.range_of(self.equation.mu.fill(self.time, mu))[1] or 1) / min(block.spacing) ** 2
        pinned = self._idle + bodies.spread(self.floating & ~self._driven)
        if (self.floating & self._driven).any():
            pinned += bodies.spread(self.floating & self._driven) * bodies.one_node_each()
        block.view(pinned)[...] *= stiff / block.view(self._rho)
        return pinned

    def right_side(self, system: System, k: int) -> Array:
        """It also starts u at the values that are pinned."""
        u = self.solution.u[k]
        u *= 1 - self.bodies.spread(self.floating)
        rhs = u.copy()
        system.right_side(self.time, k, self.solution.offsets[k], rhs)
        if self._excess[k].any():
            rhs -= system.unit_source() * self.bodies.spread(self._excess[k])
        return rhs

    def restore_amounts(self, k: int) -> None:
        u, total = self.solution.u[k], self.bodies.total
        missing = (self._amounts[k] - total(self._masses * u)) / (total(self._masses * self._neutral) + 1e-300)
        u += self._neutral * self.bodies.spread(self.floating * missing)
