"""The velocity as an unknown: semi-Lagrangian BDF2, implicit viscosity, and an incremental projection."""

import itertools
import math
from contextlib import ExitStack
from functools import reduce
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
from .films import smoothness
from .limits import StepLimits
from .momentum import Forces, Matrix
from .pressure import Projection, divergence, edge_mass, node_volume
from .staggered import to_edges, to_nodes
from .walls import FlowWalls, bits, ends, on_any

STEP_RTOL = 1e-3  # of the pressure's increment. The next step takes up the divergence that it leaves
OPEN_RTOL = 1e-5  # of the pressure, where the volume of a body follows the flux through it
START_RTOL = 1e-10
SMOOTHING = 3.0  # of the heavy phase's misfit over a cell, as a rate. By trial, on the energy of drops that merge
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
        self.velocity, self.change = self.block.zeros(self.block.dimension), self.block.zeros(self.block.dimension)
        self.pressure, self.time, self._pull = self.block.zeros(), geometry.start, 0.0
        self._continued: EdgeField | None = None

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
        return EdgeField(self.velocity, self.change, self.walls.velocity, bits(self.walls.open))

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
            self._speed = float(self.block.reduce(_speed, None, self._with_walls()).maxima[0])
        return self._speed

    def _with_walls(self) -> list[Array]:
        return [self.velocity] if self.walls.velocity is None else [self.velocity, self.walls.velocity]

    def stable_step(self, wanted: float) -> float:
        speed = self.top_speed(self.time, self.velocity)
        return self.limits.stable(wanted, speed, lambda: self.block.reduce(_strain, None, self._with_walls()).maxima[0])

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
        projection.assemble(held=False)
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
        block.pool.give_back(self._value, self._guess)
        block.exchange_halo(self.pressure)
        projection.solver.krylov.release()  # the steps need fewer vectors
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

    def prepare(self, step: Step) -> None:
        """While the interface is still where it was."""
        self.slip, self._continued = self.limits.slip(self.top_speed(step.start, self.velocity)), None
        self._was_outside = self.block.take(dtype=bool)
        self.block.each(_note_sides, None, self.interface.phi, self._was_outside)

    def heavy(self) -> Heavy | None:
        """If the phases slip."""
        density = self.given.density
        sign = math.copysign(1.0, density[1] - density[0])
        return Heavy(self.interface.phi, sign, min(density) / max(density), self.slip) if self.slip else None

    def carrying(self, step: Step, points: Array) -> Array:
        """The mean velocity over the step of the points of the interface that start here."""
        block, field = self.block, self.edges
        if heavy := self.heavy():
            velocity, change = block.take(block.dimension), block.take(block.dimension)
            velocity[...], change[...], nodes = self.velocity, self.change, self.interface.band.near.nodes
            how = {
                "trusts": smoothness(self.interface),
                "smoothing": SMOOTHING * step.dt / self.limits.h,
                "stuck": bits(self.walls.sticks),
            }
            block.run(
                "continue_heavy",
                count=len(nodes),
                nodes=nodes,
                field=field,
                heavy=heavy,
                **how,
                velocity=velocity,
                change=change,
            )
            block.exchange_halo([velocity, change])
            self._continued = field = field._replace(velocity=velocity, change=change)
        return self._sample(field, points, step.ratio / 2, SLIP)

    def advect(self, step: Step) -> None:
        """Finds the departure values, once phi has moved. The light phase's velocity must not reach the heavy one."""
        block, paths = self.block, {"shift": self.departure_points(step), "ratio": step.ratio}
        self._value, self._guess = block.take(block.dimension), block.take(block.dimension)
        block.run("advect_edges", **paths, old=self.edges, value=self._value, guess=self._guess)
        if continued := self._continued:
            nodes, out = self.interface.band.near.nodes, {"value": self._value, "guess": self._guess}
            block.run("advect_heavy", count=len(nodes), nodes=nodes, **paths, old=continued, heavy=self.heavy(), **out)
            block.pool.give_back(continued.velocity, continued.change)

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
        fields = [stack.enter_context(block.borrow(dtype=np.float32)) for _ in range(count)]
        block.each(stress.fill_viscosities, None, self.interface.phi, self.interface.kind, viscosity, fields)
        block.exchange_halo(fields, 1)
        return fields

    def solve(self, step: Step, new: Solution) -> list[int]:
        block, interface, projection, walls = self.block, self.interface, self.projection, self.walls
        speed = self.top_speed(step.start, self.velocity)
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
            with block.borrow(block.dimension) as residual, block.borrow(block.dimension, dtype=np.float32) as inverse:
                with ExitStack() as stack:
                    forces, lag = self._forces(stack, step.end, new, pressure), step.lag / (step.ratio or 1)
                    block.each(
                        momentum.first_residual, None, matrix, forces, self._value, lag, velocity, residual, inverse
                    )
                self._add_surface_tension(residual, jumps)
                momentum.conjugate_gradients(
                    block,
                    matrix,
                    velocity,
                    residual,
                    inverse,
                    self.settings.rtol or self.limits.viscous_rtol(step.dt, speed),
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


def _speed(b: Block, node: Item, fields: list[Array]) -> Reduced:
    return [], [
        reduce(np.maximum, (abs(field[a, node]) * (1 / h) for field in fields for a, h in enumerate(b.spacing)))
    ]


def _strain(b: Block, node: Item, fields: list[Array]) -> Reduced:
    rises = (
        np.where(ends(b, node)[2 * c + 1], 0.0, abs(row[node + stride] - row[node]) / h)
        for row in itertools.chain(*fields)
        for c, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True))
    )
    return [], [reduce(np.maximum, rises)]


def _shown_pressure(b: Block, node: Item, pressure: Array, walls: FlowWalls, out: Array) -> Reduced:
    """Where two no-slip walls meet, no equation holds the pressure. It is extrapolated from within."""
    on_walls, steps = ends(b, node), [way * stride for stride in b.strides for way in (1, -1)]
    sticks = [on & (flag > 0) for on, flag in zip(on_walls, walls.sticks, strict=True)]
    inwards = sum(np.where(on, step, 0) for on, step in zip(sticks, steps, strict=True))
    inwards = np.where(sum(1 * on for on in sticks) > 1, inwards, 0)
    out[node] = value = 2 * pressure[node + inwards] - pressure[node + 2 * inwards]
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
