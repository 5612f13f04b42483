"""Volumes, amounts and fluxes of a state: second order or better, and global over the ranks."""

import math
from functools import cached_property
from typing import Any

from ..backends import Array
from ..levelset import quadrature
from ..model.problem import PHASES
from .domain import Side
from .state import State


class Measures:
    """Each measure of u is a list with one entry per component."""

    def __init__(self, state: State) -> None:
        self.state, self.domain, self.xp = state, state.domain, state.domain.xp
        self.block, self.interface = state.domain.block, state.domain.interface
        self.crossings = self.interface.crossings

    @cached_property
    def _corrections(self) -> tuple[Array, Array]:
        return quadrature.volume_corrections(self.interface)

    @cached_property
    def _area_weights(self) -> Array:
        """For all the crossings, which count the interface twice."""
        return quadrature.area_weights(self.interface) / 2

    def integral(self, field: Array, on_crossings: Array, phase: str | None = None) -> float:
        """The integral of a field that is smooth on each side. The field may be overwritten."""
        at_crossing, at_node = self._corrections
        cut = at_crossing * on_crossings + at_node * field[self.crossings.node]
        if phase:
            cut = cut * (self.crossings.outside == (phase == "outside"))
            field *= self.interface.phi > 0 if phase == "outside" else self.interface.phi <= 0
        whole = quadrature.trapezoid(self.block.view(field), self.block.view(self.interface.phi), self.block.axes)
        return float(self.block.allreduce(whole + cut.sum()))

    def over_interface(self, values: Array) -> float:
        return float(self.block.allreduce((self._area_weights * values).sum()))

    def over_wall(self, side: Side, values: Array) -> float:
        """The integral of values on a wall's nodes. They may jump where the interface meets the wall."""
        block, crossings, field = self.block, self.crossings, self.domain.scratch
        axes = [a for a in range(block.dimension) if a != side.axis]
        field[side.nodes] = values
        on_wall = block.position(crossings.node)[side.axis] == side.plane
        cut = self.xp.where(on_wall, sum(quadrature.cut_corrections(self.interface, axes)) * field[crossings.node], 0.0)
        total = cut.sum()
        if len(side.nodes):
            planes = (
                part.reshape([block.extent[a] for a in axes]) for part in (values, self.interface.phi[side.nodes])
            )
            total = total + quadrature.trapezoid(next(planes), next(planes), [block.axes[a] for a in axes])
        return float(block.allreduce(total))

    def volume(self, phase: str) -> float:
        self.domain.scratch[...] = 1
        grid = self.domain.problem.grid
        box = math.prod(upper - lower for lower, upper in zip(grid.lower, grid.upper, strict=True))
        return min(max(self.integral(self.domain.scratch, 1.0, phase), 0.0), box)

    def area(self) -> float:
        return self.over_interface(1.0)

    @cached_property
    def rho_on_crossings(self) -> Array:
        return self.domain.own_and_other("rho", self.state.time)[0]

    def amount_of(self, u: Array, ends: Array, phase: str | None = None) -> float:
        field = self.domain.scratch
        self.domain.fill_phases("rho", self.state.time, field)
        field *= u
        return self.integral(field, self.rho_on_crossings * ends.ravel()[self.crossings.entry], phase)

    def amount(self, phase: str | None = None) -> list[float]:
        return [self.amount_of(u, ends, phase) for u, ends in zip(self.state.u, self.state.ends, strict=True)]

    def interface_flux(self, phase: str | None = None) -> list[float]:
        """The integral of mu du/dn on one side, or the mean of both.

        A good conductor's gradient is small and its error is not, so where the law ties the two
        fluxes together, the poorer conductor's counts for more.
        """
        state, crossings, closure, xp = self.state, self.crossings, self.state.closure, self.xp
        mu_inside = xp.where(crossings.outside, closure.mu_other, closure.mu_own)
        mu_outside = closure.mu_own + closure.mu_other - mu_inside
        part = 0.5 if phase is None else PHASES.index(phase)
        fluxes = []
        for k in range(len(state.u)):
            inside = mu_inside * state.slope(crossings.points, False, crossings.normal, k)
            outside = mu_outside * state.slope(crossings.points, True, crossings.normal, k)
            jump = outside - inside
            if not self.domain.statement.melting:
                jump = self.domain.on_interface("interface.flux", state.time, k)
                trust = mu_outside / (mu_outside + mu_inside * closure.partition)
                inside = trust * inside + (1 - trust) * (outside - jump)
            fluxes.append(self.over_interface(inside + part * jump))
        return fluxes

    def wall_flux(self, arm: int) -> list[float]:
        """The integral of mu du/dn over a wall, with n out of the box."""
        domain, state, side = self.domain, self.state, self.domain.side(arm)
        fluxes = []
        for k, u in enumerate(state.u):
            if side.fixed or self.block.axes[side.axis].periodic:
                gradient = self.xp.empty(side.points.shape)
                state.sample(side.points, self.interface.phi[side.nodes] > 0, k, gradient)
                density = side.outward * domain.at_nodes("mu", side.nodes, state.time) * gradient[side.axis]
            else:
                supply, coefficient = domain.wall_law(side, state.time, k)
                density = supply - coefficient * u[side.nodes]
            fluxes.append(self.over_wall(side, density))
        return fluxes

    def values_at(self, points: Any, phase: str | None) -> Any:
        """u at coordinates, one row per axis, from the side that each point is on or from the one named."""
        block, xp = self.block, self.xp
        cells = (block.backend.asarray(points) - block.column("lower")) / block.column("spacing")
        mine = xp.ones(cells.shape[1], dtype=bool)
        for a, axis in enumerate(block.axes):
            cells[a] = cells[a] % axis.nodes if axis.periodic else xp.clip(cells[a], 0, axis.nodes - 1)
            cell = xp.minimum(xp.floor(cells[a]), axis.nodes - 1)
            mine &= (cell >= axis.start) & (cell < axis.stop)
        cells -= block.column("first")
        outside = phase == "outside" if phase else self.block.interpolate(self.interface.phi, cells) > 0
        return block.allreduce(xp.where(mine, self.state.sample_all(cells, outside), 0.0))
