"""The velocity as an unknown: semi-Lagrangian BDF2, implicit viscosity, and an incremental projection."""

import functools
import itertools
import math
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..advection.flow import Flow
from ..backends import Array, Block, EdgeField, Heavy
from ..backends.items import Item, Reduced, at, put
from ..errors import InputError
from ..levelset.geometry import Geometry
from ..levelset.interface import Interface
from ..linalg.gmres import Gmres
from ..model import ValidatedFlow, all_zero, names_time
from ..scalar import Solution, Step
from . import momentum, stress
from .limits import StepLimits
from .momentum import Forces, Matrix
from .pressure import Projection, divergence, edge_mass, node_volume
from .staggered import to_edges, to_nodes
from .walls import FlowWalls, ends, on_any

STEP_RTOL = 1e-3  # of both solves. Each finds a change of second order, and the next step takes up what it leaves
OPEN_RTOL = 1e-5  # of the pressure, where the volume of a body follows the flux through it
START_RTOL = 1e-10
SLIP = (
    0.5  # cells: the interface moves with the velocity this far from a wall, or it could not move along a no-slip one
)


class SolvedFlow(Flow):
    def __init__(self, geometry: Geometry, given: ValidatedFlow, settings: Gmres, residuals: list[list[float]]) -> None:
        super().__init__(geometry, ())
        self.given, self.settings, self.residuals, self.interface = given, settings, residuals, geometry.interface
        self.moves, self.steady, self.solenoidal, self.interface.mirrored = True, False, True, True
        self.walls = FlowWalls(geometry, given)
        self.varies = self.walls.varies or names_time(given.force)
        self.projection, self.limits = (
            Projection(geometry, given.density, self.walls, settings),
            StepLimits(geometry, given),
        )
        self.passes_through = self.walls.lets_through or any(axis.periodic for axis in self.block.axes)
        self.velocity, self.change = self.block.take(self.block.dimension), self.block.take(self.block.dimension)
        self.pressure, self.time, self._pull = self.block.take(), geometry.start, 0.0
        for field in (self.velocity, self.change, self.pressure):
            field.fill(0)

    def state(self) -> dict[str, Any]:
        return {
            "edge_velocity": self.velocity,
            "edge_change": self.change,
            "pressure": self.pressure,
            "pull": self._pull,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.velocity, self.change, self.pressure, self._pull = (state[name] for name in self.state())
        self.time, self._speed = state["time"], None
        self.walls.update(self.time)
        self.projection.solver.krylov.release()

    def replace(self, fields: Any) -> None:
        if hasattr(self, "given"):
            raise InputError("velocity: is solved for by NavierStokes, so it cannot be set.")
        super().replace(fields)

    @property
    def edges(self) -> EdgeField:
        return EdgeField(self.velocity, self.change, self.walls.velocity, self.walls.open_bits)

    def at(self, points: Array, time: Any, u: Array | None = None) -> Array:
        """At its own time."""
        return self._sample(self.edges, points, 0.0, 0.0)

    def _sample(self, field: EdgeField, points: Array, ahead: float, slip: float) -> Array:
        out, points = self.xp.empty(points.shape), self.xp.ascontiguousarray(points)
        self.block.run(
            "sample_edges", count=points.shape[1], points=points, field=field, ahead=ahead, slip=slip, out=out
        )
        return out

    def on_nodes(self, time: float, u: Array | None, out: Array) -> Array:
        self.block.each(to_nodes, None, self.velocity, None, 0.0, self.walls, out)
        self.block.exchange_halo(out)
        return out

    def solved_fields(self) -> dict[str, Array]:
        """With no outflow to fix it, the pressure's mean is zero."""
        block, pressure = self.block, self.block.zeros()
        totals = block.reduce(_shown_pressure, None, self.pressure, self.walls, pressure)
        if self.projection.singular:
            block.view(pressure)[...] -= float(totals.sums[0] / totals.sums[1])
        block.exchange_halo(pressure)
        return {"velocity": self.on_nodes(self.time, None, block.zeros(block.dimension)), "pressure": pressure}

    def top_speed(self, time: float, u: Array) -> float:
        if self._speed is None:
            self._speed, self._strain = self.block.reduce(
                _speed, None, self.velocity, self.walls.velocity
            ).maxima.tolist()
        return self._speed or 0.0

    def stable_step(self) -> float:
        return self.limits.stable(self.top_speed(self.time, self.velocity), self._strain)

    def accurate_step(self, time: float) -> float:
        return self.limits.accurate(time, self.top_speed(time, self.velocity), self._pull)

    def begin(self, solution: Solution) -> None:
        """Takes any divergence from the initial velocity, and finds the pressure that goes with it."""
        block, projection, given, rtol = (
            self.block,
            self.projection,
            self.given,
            min(self.settings.rtol or 1, START_RTOL),
        )
        self.walls.update(self.time)
        projection.assemble()
        with block.borrow(block.dimension) as work, block.borrow() as unused:
            if not all_zero(given.initial):
                self.sampler.vector_on_nodes(given.initial, self.time, work, phi=self.interface.phi)
                self.geometry.require_finite("flow.initial", work, self.time)
                block.exchange_halo(work, 1)
                block.each(to_edges, None, work, self.velocity)
            block.exchange_halo(self.velocity)
            projection.project(self.velocity, 1.0, rtol, unused)
            block.exchange_halo(self.velocity)
            instant = Step(self.time, 1e-4 / (self.top_speed(self.time, work) or 1), 0.0)
            self.advect(instant)
            with ExitStack() as stack:
                forces = self._forces(stack, self.time, solution, None)
                self._add_surface_tension(work, self._jumps(), fresh=True)
                block.each(
                    _acceleration, None, projection.matrix.faces, forces, self._value, self.velocity, instant.rate, work
                )
            block.exchange_halo(work, 1)
            projection.project(work, 1.0, rtol, self.pressure, at_rest=True)
        block.pool.give_back(self._value, self._guess, self._was_outside)
        block.exchange_halo(self.pressure)
        self.drop_shift()

    def departure_points(self, step: Step, old: Solution | None = None) -> Array:
        """From the mean velocity along each path, which is that at its start plus half of its extrapolated change."""
        if self.shift is None or self._traced != step:
            block = self.block
            self.drop_shift()
            self.shift, self._traced = block.take(block.dimension), step
            with block.borrow(block.dimension) as mean:
                block.each(to_nodes, None, self.velocity, self.change, step.ratio / 2, self.walls, mean)
                block.exchange_halo(mean)
                block.run(
                    "trace_nodal", now=mean, before=mean, ahead=0.0, span=step.dt, reach=1.0, shift=self.shift, NODES=2
                )
            block.exchange_halo(self.shift, 1)
        return self.shift

    def advect(self, step: Step) -> None:
        """Finds the departure values, while the interface is still where it was."""
        block, shift = self.block, self.departure_points(step)
        self._value, self._guess, self._was_outside = (
            block.take(block.dimension),
            block.take(block.dimension),
            block.take(dtype=bool),
        )
        block.run("advect_edges", shift=shift, old=self.edges, ratio=step.ratio, value=self._value, guess=self._guess)
        block.each(_note_sides, None, self.interface.phi, self._was_outside)

    def _heavy(self) -> Heavy | None:
        density, strength = self.given.density, self._slip
        sign = math.copysign(1.0, density[1] - density[0])
        return Heavy(self.interface.phi, sign, min(density) / max(density), strength) if strength else None

    def carrying(self, step: Step, points: Array) -> Array:
        """The mean velocity over the step of the points of the interface that start here."""
        block, self._continued, self._slip = (
            self.block,
            self.edges,
            self.limits.slip(self.top_speed(step.start, self.velocity)),
        )
        if heavy := self._heavy():
            velocity, change = block.take(block.dimension), block.take(block.dimension)
            velocity[...], change[...], nodes = self.velocity, self.change, self.interface.band.near.nodes
            block.run(
                "continue_heavy",
                count=len(nodes),
                nodes=nodes,
                field=self.edges,
                heavy=heavy,
                velocity=velocity,
                change=change,
            )
            block.exchange_halo([velocity, change])
            self._continued = self.edges._replace(velocity=velocity, change=change)
        return self._sample(self._continued, points, step.ratio / 2, SLIP)

    def advect_heavy(self, step: Step, before: Array) -> None:
        """Once phi has moved, keeps the light phase's velocity from leaking into the heavy one's."""
        if heavy := self._heavy():
            nodes, out = self.interface.band.near.nodes, {"value": self._value, "guess": self._guess}
            self.block.run(
                "advect_heavy",
                count=len(nodes),
                nodes=nodes,
                shift=self.shift,
                old=self.edges,
                continued=self._continued,
                before=before,
                heavy=heavy,
                ratio=step.ratio,
                **out,
            )
            self.block.pool.give_back(self._continued.velocity, self._continued.change)

    def _jumps(self) -> Array | None:
        """Of the pressure, at the crossings."""
        points = self.interface.crossings.points
        if not self.given.surface_tension:
            return None
        curvature = self.xp.empty(points.shape[1])
        isotropic = {"anisotropy": 0.0, "cosine": 1.0, "sine": 0.0}
        self.block.run(
            "curvature", count=len(curvature), points=points, phi=self.interface.phi, **isotropic, out=curvature
        )
        return self.given.surface_tension * curvature

    def _add_surface_tension(self, out: Array, jumps: Array | None, fresh: bool = False) -> None:
        if fresh:
            out.fill(0)
        if jumps is not None:
            self.block.each(momentum.add_surface_tension, len(jumps), self.interface.crossings, jumps, out)

    def _forces(self, stack: ExitStack, time: float, solution: Solution, pressure: Array | None) -> Forces:
        block, force = self.block, None
        if not all_zero(self.given.force):
            force = stack.enter_context(block.borrow(block.dimension))
            self.sampler.vector_on_nodes(self.given.force, time, force, phi=self.interface.phi, u=solution.u)
            self._pull = float(block.reduce(_pull, None, force, self.interface.phi, self.given.density).maxima[0])
            if not math.isfinite(self._pull):
                self.geometry.require_finite("flow.force", force, time)
            block.exchange_halo(force, 1)
        return Forces(pressure, self.given.gravity, force)

    def _viscosities(self, stack: ExitStack) -> stress.Viscosities:
        block, viscosity, count = self.block, self.given.viscosity, 1 + len(stress.planes(self.block.dimension))
        if viscosity[0] == viscosity[1]:
            return [viscosity[0]] * count
        fields = [stack.enter_context(block.borrow()) for _ in range(count)]
        block.each(stress.fill_viscosities, None, self.interface.phi, viscosity, fields)
        block.exchange_halo(fields, 1)
        return fields

    def solve(self, step: Step, new: Solution) -> list[int]:
        block, interface, projection, walls = self.block, self.interface, self.projection, self.walls
        block.pool.give_back(self.velocity, self.change)
        walls.update(step.end)
        projection.assemble()
        jumps, pressure, velocity = self._jumps(), block.copy(self.pressure, block.take()), block.take(block.dimension)
        if jumps is not None:
            block.each(_change_sides, interface.cut.count, interface, self._was_outside, jumps, pressure)
            block.exchange_halo(pressure, 1)
        block.each(momentum.impose_walls, None, walls, self._guess, velocity)
        block.pool.give_back(self._guess, self._was_outside, self.pressure)
        block.exchange_halo(velocity, 1)
        with ExitStack() as outer:
            matrix = Matrix(step.rate, projection.matrix.faces, self._viscosities(outer), walls)
            with block.borrow(block.dimension) as residual, block.borrow(block.dimension) as inverse:
                with ExitStack() as stack:
                    forces, lag = self._forces(stack, step.end, new, pressure), step.lag / (step.ratio or 1)
                    block.each(
                        momentum.first_residual, None, matrix, forces, self._value, lag, velocity, residual, inverse
                    )
                self._add_surface_tension(residual, jumps)
                self.viscous_iterations = momentum.conjugate_gradients(
                    block,
                    matrix,
                    velocity,
                    residual,
                    inverse,
                    self.settings.rtol or STEP_RTOL,
                    self.settings.max_iterations,
                )
            block.exchange_halo(velocity, 1)
            block.each(_relax_pressure, None, velocity, matrix.mu[0], walls, pressure)
        with block.borrow() as increment:
            rtol = self.settings.rtol or (OPEN_RTOL if self.passes_through else STEP_RTOL)
            self.residuals.append(projection.project(velocity, step.rate, rtol, increment))
            block.each(_finish, None, increment, interface.phi, walls, velocity, self._value, pressure)
        self.velocity, self.change, self.pressure, self.time, self._speed = (
            velocity,
            self._value,
            pressure,
            step.end,
            None,
        )
        block.exchange_halo([self.velocity, self.change])
        block.exchange_halo(pressure, 1)
        return [len(self.residuals[-1]) - 1]


def _speed(b: Block, node: Item, velocity: Array, walls: Array | None) -> Reduced:
    fields = [velocity] if walls is None else [velocity, walls]
    speeds = [abs(field[a, node]) / h for field in fields for a, h in enumerate(b.spacing)]
    on_walls, strains = ends(b, node), []
    for a, c in itertools.product(range(b.dimension), repeat=2):
        for field in fields:
            rise = abs(field[a, node + b.strides[c]] - field[a, node]) / b.spacing[c]
            strains.append(np.where(on_walls[2 * c + 1], 0.0, rise))
    return [], [functools.reduce(np.maximum, one) for one in (speeds, strains)]


def _shown_pressure(b: Block, node: Item, pressure: Array, walls: FlowWalls, out: Array) -> Reduced:
    """Where two no-slip walls meet, no equation holds the pressure. It is that of the next node within."""
    on_walls, steps = ends(b, node), [way * stride for stride in b.strides for way in (1, -1)]
    sticks = [on & (holds > is_open) for on, holds, is_open in zip(on_walls, walls.holds, walls.open, strict=True)]
    inwards = sum(np.where(on, step, 0) for on, step in zip(sticks, steps, strict=True))
    out[node] = value = pressure[node + np.where(sum(1 * on for on in sticks) > 1, inwards, 0)]
    return [value * node_volume(b, node), node_volume(b, node)], []


def _pull(b: Block, node: Item, force: Array, phi: Array, density: Any) -> Reduced:
    return [], [sum(abs(row[node]) for row in force) / np.where(phi[node] > 0, density[1], density[0])]


def _note_sides(b: Block, node: Item, phi: Array, outside: Array) -> None:
    outside[node] = phi[node] > 0


def _acceleration(
    b: Block, node: Item, faces: Array, forces: Forces, departed: Array, velocity: Array, rate: float, out: Array
) -> None:
    """But for the pressure and the viscosity. `out` starts as the surface tension."""
    for a in range(b.dimension):
        mass = edge_mass(b, node, a, faces)
        value = (out[a, node] + momentum.body_force(b, node, a, mass, forces)) / mass + rate * (
            departed[a, node] - velocity[a, node]
        )
        out[a, node] = np.where(ends(b, node)[2 * a + 1], 0.0, value)


def _change_sides(b: Block, i: Item, interface: Interface, was_outside: Array, jumps: Array, pressure: Array) -> None:
    """A node that has changed sides takes its new side's pressure."""
    node, arms = interface.cut.nodes[i], interface.arms_of(i)
    jump = sum(np.where(cut, jumps[j], 0.0) for cut, j in arms) / sum(np.where(cut, 1.0, 0.0) for cut, _ in arms)
    outside = interface.phi[node] > 0
    put(pressure, node, pressure[node] + np.where(outside, -jump, jump), outside != was_outside[node])


def _relax_pressure(
    b: Block, node: Item, velocity: Array, mu: Array | float, walls: FlowWalls, pressure: Array
) -> None:
    """The viscous stress of the divergence that the projection removes. Without it, creeping flow settles slowly."""
    rise = -at(mu, node) * divergence(b, node, velocity, walls.velocity)[0] / node_volume(b, node)
    pressure[node] = pressure[node] + np.where(on_any(walls.open, ends(b, node)), 0.0, rise)


def _finish(
    b: Block,
    node: Item,
    increment: Array,
    phi: Array,
    walls: FlowWalls,
    velocity: Array,
    change: Array,
    pressure: Array,
) -> None:
    """`change` starts as the departure value. Where a body leaves by an outflow, it keeps its jump in pressure."""
    pressure[node] = np.where(
        on_any(walls.open, ends(b, node)) & (phi[node] > 0), 0.0, pressure[node] + increment[node]
    )
    for a in range(b.dimension):
        change[a, node] = velocity[a, node] - change[a, node]
