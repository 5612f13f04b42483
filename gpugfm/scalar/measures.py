"""Volumes, amounts and fluxes of a solution: second order or better, and global over the ranks."""

import math
from functools import cached_property
from typing import Any

from ..backends import Array
from ..diffusion import NetworkClosure
from ..diffusion.network_rows import NetworkRows
from ..levelset import quadrature
from ..levelset.geometry import Wall
from ..model import PHASES, ValidatedProblem, wall_names
from .solution import Solution


def column_names(problem: ValidatedProblem) -> list[str]:
    """Of a row of the history."""
    of_u = ["amount", "amount_inside", "amount_outside", "interface_flux"]
    of_u += [f"wall_flux_{name}" for name in wall_names(problem.grid.dimension)]
    names = ["time", "step", "iterations", "volume_inside", "volume_outside", "interface_area"]
    return names + [name + f"_{k}" * problem.vector for name in of_u for k in range(problem.components)]


class Measures:
    """Each measure of u is a list with one entry per component."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.equation, self.xp = solution, solution.equation, solution.xp
        self.block, self.interface, self.crossings = solution.block, solution.interface, solution.interface.crossings

    def row(self, problem: ValidatedProblem, step: int, iterations: int) -> dict[str, float]:
        inside, outside = (self.amount(phase) for phase in PHASES)
        of_u = [[a + b for a, b in zip(inside, outside, strict=True)], inside, outside, self.interface_flux()]
        of_u += [self.wall_flux(arm) for arm in range(2 * self.block.dimension)]
        values = [self.solution.time, step, iterations, *map(self.volume, PHASES), self.area()]
        return dict(zip(column_names(problem), values + [value for row in of_u for value in row], strict=True))

    @cached_property
    def _corrections(self) -> tuple[Array, Array]:
        return quadrature.volume_corrections(self.interface)

    @cached_property
    def _area_weights(self) -> Array:
        """For all the crossings, which count the interface twice."""
        return quadrature.area_weights(self.interface) / 2

    def integral(self, field: Array, on_crossings: Array | float, phase: str | None = None) -> float:
        """The integral of a field that is smooth on each side. The field may be overwritten."""
        if not self.interface.resolved:
            field = self.block.view(field * self.interface.volumes)
            field = field * ((self.block.view(self.interface.phi) > 0) == (phase == "outside")) if phase else field
            return float(self.block.allreduce(field.sum())) * math.prod(self.block.spacing)
        at_crossing, at_node = self._corrections
        cut = at_crossing * on_crossings + at_node * field[self.crossings.node]
        if phase:
            cut = cut * (self.crossings.outside == (phase == "outside"))
            field *= self.interface.phi > 0 if phase == "outside" else self.interface.phi <= 0
        whole = quadrature.trapezoid(self.block.view(field), self.block.view(self.interface.phi), self.block.axes)
        return float(self.block.allreduce(whole + cut.sum()))

    def over_interface(self, values: Array | float) -> float:
        return float(self.block.allreduce((self._area_weights * values).sum()))

    def over_wall(self, wall: Wall, values: Array) -> float:
        """The integral of values on a wall's nodes. They may jump where the interface meets the wall."""
        block, crossings = self.block, self.crossings
        axes = [a for a in range(block.dimension) if a != wall.axis]
        if not self.interface.resolved:
            total = (values * self.interface.dual_cells(wall.nodes, wall.axis)).sum()
            return float(block.allreduce(total)) * math.prod(block.spacing[a] for a in axes)
        with block.borrow() as on_nodes:
            on_nodes[wall.nodes] = values
            cut = sum(quadrature.cut_corrections(self.interface, axes)) * on_nodes[crossings.node]
        total = self.xp.where(block.position(crossings.node)[wall.axis] == wall.plane, cut, 0.0).sum()
        if len(wall.nodes):
            shape = [block.extent[a] for a in axes]
            planes = values.reshape(shape), self.interface.phi[wall.nodes].reshape(shape)
            total = total + quadrature.trapezoid(*planes, [block.axes[a] for a in axes])
        return float(block.allreduce(total))

    def volume(self, phase: str) -> float:
        grid = self.solution.geometry.grid
        box = math.prod(upper - lower for lower, upper in zip(grid.lower, grid.upper, strict=True))
        with self.block.borrow() as ones:
            self.block.view(ones)[...] = 1
            return min(max(self.integral(ones, 1.0, phase), 0.0), box)

    def area(self) -> float:
        return self.over_interface(1.0)

    @cached_property
    def _rho_on_crossings(self) -> Array:
        return self.equation.capacity.own_and_other(self.solution.time)[0]

    def amount_of(self, u: Array | float, on_arms: Array, phase: str | None = None) -> float:
        on_arms = on_arms if isinstance(u, float) else self.solution.for_quadrature(u, on_arms)
        with self.block.borrow() as density:
            self.xp.multiply(self.equation.capacity.fill(self.solution.time, density), u, density)
            return self.integral(density, self._rho_on_crossings * on_arms.ravel()[self.crossings.entry], phase)

    def amount(self, phase: str | None = None) -> list[float]:
        pairs = zip(self.solution.u, self.solution.interface_values, strict=True)
        return [self.amount_of(u, values, phase) for u, values in pairs]

    def interface_flux(self, phase: str | None = None) -> list[float]:
        """The integral of mu du/dn on one side, or the mean of both."""
        solution, crossings, closure = self.solution, self.crossings, self.solution.closure
        if self.equation.solved and phase not in (None, self.equation.solved):
            return [0.0] * len(solution.u)
        if isinstance(closure, NetworkClosure):
            return [self._balanced_interface_flux(closure, phase, k) for k in range(len(solution.u))]
        gradient, fluxes = self.xp.empty(crossings.points.shape), []
        for k in range(len(solution.u)):
            sides = []
            for outside, mu in enumerate(closure.mu_by_phase()):
                solution.sample(crossings.points, bool(outside), k, gradient)
                sides.append(mu * (gradient * crossings.normal).sum(axis=0))
            inside, jump = self.equation.law.fluxes(closure, sides[0], sides[1], solution.time, k)
            fluxes.append(self.over_interface(inside + (0.5 if phase is None else PHASES.index(phase)) * jump))
        return fluxes

    def _balanced_interface_flux(self, closure: NetworkClosure, phase: str | None, k: int) -> float:
        gains = closure.area * (closure.flux(self.solution.u[k]) + closure.supply(self.solution.time, k))
        signs = (1, 1) if self.equation.solved else {"inside": (1, 0), "outside": (0, -1), None: (0.5, -0.5)}[phase]
        return float(self.block.allreduce((gains * self.xp.where(self.crossings.outside, signs[1], signs[0])).sum()))

    @cached_property
    def _balanced_wall_fluxes(self) -> list[list[float]]:
        solution, rows = self.solution, NetworkRows(self.equation)
        assert isinstance(solution.closure, NetworkClosure)
        rows.assemble(solution.closure, solution.time, 0.0, None)
        return [rows.wall_fluxes(u, solution.offsets[k], solution.time, k) for k, u in enumerate(solution.u)]

    def wall_flux(self, arm: int) -> list[float]:
        """The integral of mu du/dn over a wall, with n out of the box."""
        if not self.interface.resolved:
            return [float(fluxes[arm]) for fluxes in self._balanced_wall_fluxes]
        solution, wall, fluxes = self.solution, self.solution.geometry.walls[arm], []
        given = next((condition for condition in self.equation.walls if condition.arm == arm), None)
        for k, u in enumerate(solution.u):
            if given is None or given.fixed:
                gradient = self.xp.empty(wall.points.shape)
                solution.sample(wall.points, self.interface.phi[wall.nodes] > 0, k, gradient)
                density = wall.outward * self.equation.mu.at_nodes(wall.nodes, solution.time) * gradient[wall.axis]
            else:
                supply, coefficient = given.flux_law(solution.time, k)
                density = supply - coefficient * u[wall.nodes]
            fluxes.append(self.over_wall(wall, density))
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
        values = self.solution.sample_all(cells, outside)
        if self.equation.solved:
            values = values + xp.where(xp.asarray(outside) == (self.equation.solved == "outside"), 0.0, math.nan)
        return block.allreduce(xp.where(mine, values, 0.0))
