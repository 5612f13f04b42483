"""Volumes, amounts and fluxes of a solution: second order or better, and global over the ranks."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, at, column, dot, pick, sided
from ..diffusion import NetworkClosure, PhaseField
from ..diffusion.network_rows import NetworkRows
from ..levelset import quadrature
from ..levelset.geometry import WallNodes
from ..levelset.interface import Crossings
from ..levelset.quadrature import Later
from ..model import AXES, PHASES, ValidatedProblem, all_zero, box_volume, wall_names
from .integrands import Densities, Moments, Plain
from .solution import Solution


def column_names(problem: ValidatedProblem) -> list[str]:
    """Of a row of the history."""
    of_u = ["amount", "amount_inside", "amount_outside", "interface_flux"]
    of_u += [f"wall_flux_{name}" for name in wall_names(problem.grid.dimension)]
    names = ["time", "step", "iterations", "volume_inside", "volume_outside", "interface_area"]
    names += [name + f"_{k}" * problem.vector for name in of_u for k in range(problem.components)]
    means = itertools.product(PHASES, ("centroid", "mean_velocity"), AXES[: problem.grid.dimension])
    return names + [f"{mean}_{phase}_{axis}" for phase, mean, axis in means if problem.flow]


class Measures:
    """Each measure of u is a list with one entry per component. A `start_` method returns a function that gives one."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.equation, self.geometry, self.xp = (
            solution,
            solution.equation,
            solution.geometry,
            solution.xp,
        )
        self.block, self.interface, self.crossings = solution.block, solution.interface, solution.interface.crossings

    def row(
        self, problem: ValidatedProblem, step: int, iterations: int, velocity: Array | None = None
    ) -> dict[str, float]:
        """`velocity` is that on the nodes, if it is solved for."""
        area, names = quadrature.over_interface(self.interface, 1.0), column_names(problem)
        if problem.idle:
            volumes, of_u = self.start_volumes()(), np.zeros((4 + 2 * self.block.dimension, problem.components))
        else:
            started = self.start_amounts(), self.start_interface_flux(), self.start_wall_fluxes()
            phases, interface_flux, wall_fluxes = (later() for later in started)
            of_u = np.vstack([phases.sum(axis=0)[:-2], phases[:, :-2], interface_flux, wall_fluxes])
            volumes = self._in_box(phases[:, -1])
        means = [] if velocity is None else self.means(velocity).ravel().tolist()
        values = [self.solution.time, step, iterations, *volumes, *area().tolist(), *of_u.ravel().tolist(), *means]
        return dict(zip(names, values, strict=True))

    def means(self, velocity: Array | None = None) -> Any:
        """By phase: the centroid, and any velocity's mean. They are NaN for a phase that has no volume."""
        block, points = self.block, self.crossings.points
        vector = () if velocity is None else (list(velocity), [block.interpolate(row, points) for row in velocity])
        sums = quadrature.over_phases(self.geometry, Moments(points, *vector))()
        for a, axis in enumerate(block.axes):
            if axis.periodic:  # its first nodes stand for its last too
                sums[:, 1 + a] += self._on_seam(a) * axis.nodes * axis.spacing**2 / 2
        means = (sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)).reshape(2, -1, block.dimension)
        if block.axisymmetric:
            means[..., 0] = 0 * abs(means[..., 0])
        return means

    def _on_seam(self, a: int) -> Any:
        """By phase, its area on a periodic wall."""
        walls = self.geometry.wall_nodes
        areas, outside = (
            quadrature.wall_weights(self.geometry)[walls.parts[2 * a]],
            self.interface.phi[walls.nodes[walls.parts[2 * a]]] > 0,
        )
        return self.block.allreduce(self.xp.stack([(areas * ~outside).sum(), (areas * outside).sum()]))

    def _by_species(self, start: Callable[["Measures"], Later]) -> list[Later]:
        """Empty unless the solution is a mixture."""
        return [start(Measures(part)) for part in self.solution.parts if part is not self.solution]

    @contextmanager
    def sampled(self, field: PhaseField) -> Iterator[Plain]:
        if field.constants:
            yield Plain(field.constants, field.constants)
            return
        with self.block.borrow() as values:
            own = field.at_crossings(self.solution.time)
            yield Plain((field.fill(self.solution.time, values),) * 2, (own, own))

    def integral(self, field: Array, on_crossings: Array) -> float:
        """Over the box, of a field that is smooth on each side."""
        return float(quadrature.over_phases(self.geometry, Plain((field,) * 2, (on_crossings,) * 2))().sum())

    def over_interface(self, values: Array | float) -> float:
        return float(quadrature.over_interface(self.interface, values)()[0])

    def _in_box(self, volumes: Any) -> list[float]:
        return np.clip(volumes, 0, box_volume(self.geometry.grid)).tolist()

    def start_volumes(self) -> Later:
        ones = quadrature.over_phases(self.geometry, Plain((1.0, 1.0), (1.0, 1.0)))
        return lambda: self._in_box(ones()[:, 0])

    def volume(self, phase: str) -> float:
        return float(self.start_volumes()()[PHASES.index(phase)])

    def area(self) -> float:
        return self.over_interface(1.0)

    def start_amounts(
        self, fields: Sequence[Array] = (), tables: Sequence[Array] = (), factor: Any = None, tangent: bool = False
    ) -> Later:
        """By phase, the integrals of `Densities`: by default, of the solution's own components.

        Other fields, and with `tangent` these too, are multiplied by rho itself, and not by its mean over u.
        """
        solution, equation = self.solution, self.equation
        if started := self._by_species(lambda part: part.start_amounts()):
            return lambda: np.hstack([*(one()[:, :1] for one in started), started[0]()[:, 1:]])
        capacity = PhaseField(self.geometry, *equation.capacity.fields) if len(fields) or tangent else equation.capacity
        if not len(fields):
            fields, tables = list(solution.u), solution.interface_values
        with self.sampled(capacity) as rho:
            seen = solution.resolved if factor is None else None
            return quadrature.over_phases(
                self.geometry, Densities(self.interface, list(fields), list(tables), seen, rho, factor)
            )

    def amount_of(self, u: Array, table: Array) -> float:
        return float(self.start_amounts([u], [table])()[:, 0].sum())

    def amount(self, phase: str | None = None) -> list[float]:
        by_phase = self.start_amounts()()[:, :-2]
        return (by_phase[PHASES.index(phase)] if phase else by_phase.sum(axis=0)).tolist()

    def interface_flux(self, phase: str | None = None) -> list[float]:
        """The integral of mu du/dn on one side, or the mean of both."""
        return self.start_interface_flux(phase)()

    def start_interface_flux(self, phase: str | None = None) -> Later:
        if started := self._by_species(lambda part: part.start_interface_flux(phase)):
            return lambda: [flux for one in started for flux in one()]
        solution, crossings, closure, parts = self.solution, self.crossings, self.solution.closure, []
        if self.equation.solved and phase not in (None, self.equation.solved):
            return lambda: [0.0] * len(solution.u)
        if isinstance(closure, NetworkClosure):
            fluxes = [self._balanced_interface_flux(closure, phase, k) for k in range(len(solution.u))]
            return lambda: fluxes
        areas, share = quadrature.area_weights(self.interface), 0.5 if phase is None else float(PHASES.index(phase))
        for k in range(len(solution.u)):
            gradient, weights = (
                self.xp.empty(crossings.points.shape),
                self.equation.law.flux_weights(closure, share, solution.time, k),
            )
            solution.sample(crossings.points, crossings.outside, k, gradient)
            parts.append(
                self.block.reduce(_interface_flux, len(areas), crossings, areas, closure.mus, gradient, weights)
            )
        return lambda: [float(part.sums[0]) for part in parts]

    def _balanced_interface_flux(self, closure: NetworkClosure, phase: str | None, k: int) -> float:
        gains = closure.area * (closure.flux(self.solution.u[k]) + closure.supply(self.solution.time, k))
        signs = (1, 1) if self.equation.solved else {"inside": (1, 0), "outside": (0, -1), None: (0.5, -0.5)}[phase]
        return float(self.block.allreduce((gains * self.xp.where(self.crossings.outside, signs[1], signs[0])).sum()))

    def wall_flux(self, arm: int) -> list[float]:
        """The integral of mu du/dn over a wall, with n out of the box."""
        return self._wall_fluxes[arm].tolist()

    @cached_property
    def _wall_fluxes(self) -> Any:
        return self.start_wall_fluxes()()

    def start_wall_fluxes(self) -> Later:
        """By arm and component."""
        if started := self._by_species(Measures.start_wall_fluxes):
            return lambda: np.hstack([one() for one in started])
        solution, walls, xp, time, parts = self.solution, self.geometry.wall_nodes, self.xp, self.solution.time, []
        given = {wall.arm: wall for wall in self.equation.walls if not wall.fixed}
        open_walls = [wall for wall in given.values() if wall.sets_level or not all_zero(wall.data)]
        if len(given) == len(walls.parts) and not open_walls:
            return lambda: np.zeros((len(given), len(solution.u)))
        if isinstance(solution.closure, NetworkClosure):
            rows = NetworkRows(self.equation)
            rows.assemble(solution.closure, time, 0.0, None)
            fluxes = np.array([rows.wall_fluxes(u, solution.offsets[k], time, k) for k, u in enumerate(solution.u)])
            return lambda: fluxes.T
        sampled, phi = [float(arm not in given) for arm in range(len(walls.parts))], self.interface.phi
        weights, mus = quadrature.wall_weights(self.geometry), self.equation.mu.briefly_at(walls.nodes, time)
        for k, u in enumerate(solution.u):
            gradient, density = xp.zeros(walls.points.shape), xp.zeros(len(walls.nodes))
            if any(sampled):
                solution.sample(walls.points, phi[walls.nodes] > 0, k, gradient)
            for wall in open_walls:
                supply, coefficient = wall.flux_law(time, k)
                density[walls.parts[wall.arm]] = supply - coefficient * u[wall.wall.nodes]
            parts.append(
                self.block.reduce(_wall_flux, len(weights), walls, weights, phi, mus, sampled, gradient, density)
            )
        return lambda: np.array([part.sums for part in parts]).T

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


def _interface_flux(
    b: Block, j: Item, crossings: Crossings, areas: Array, mus: Any, gradient: Array, weights: Any
) -> Reduced:
    """Each point is listed from both sides, and each listing brings its own side's estimate."""
    outside = crossings.outside[j]
    flux = sided(mus, outside, j) * dot(column(gradient, j), column(crossings.normal, j))
    return [areas[j] * (sided(weights, outside, j) * flux + at(weights[2], j) / 2)], []


def _wall_flux(
    b: Block,
    i: Item,
    walls: WallNodes,
    weights: Array,
    phi: Array,
    mus: Any,
    sampled: list[float],
    gradient: Array,
    given: Array,
) -> Reduced:
    arm, mu = walls.arms[i], sided(mus, phi[walls.nodes[i]] > 0, i)
    density = given[i] + pick(arm, sampled) * (arm % 2 * 2 - 1) * mu * gradient[arm // 2, i]
    return [np.where(arm == k, weights[i] * density, 0.0) for k in range(len(sampled))], []
