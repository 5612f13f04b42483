"""The velocity as an unknown: semi-Lagrangian BDF2, implicit viscosity, and an incremental projection."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..advection.flow import Flow
from ..backends import Array, Block, EdgeField
from ..backends.items import Item
from ..levelset.geometry import Geometry
from ..linalg.gmres import Gmres
from ..model import ValidatedFlow, all_zero, names_time
from ..scalar import Solution, Step
from . import layers, momentum, stress
from .limits import StepLimits, greatest_pull, greatest_speed, greatest_strain
from .momentum import Forces, Matrix
from .pressure import Projection, relax_pressure, shown_pressure
from .staggered import to_edges, to_nodes
from .tension import Tension
from .transport import Transport
from .walls import FlowWalls, bits, ends, on_any

STEP_RTOL = 1e-3  # of the pressure's increment. The next step takes up the divergence that it leaves
OPEN_RTOL = 1e-5  # the same, where the volume of a body follows the flux through it
START_RTOL = 1e-10
INSTANT = 1e-4  # cells: the move by which the initial V . grad V is found


class SolvedFlow(Flow):
    """`change` is the velocity less its value one step back along the characteristic."""

    def __init__(self, geometry: Geometry, given: ValidatedFlow, settings: Gmres, residuals: list[list[float]]) -> None:
        super().__init__(geometry, ())
        self.given, self.settings, self.residuals, self.interface = given, settings, residuals, geometry.interface
        self.moves, self.steady, self.solenoidal, self.interface.mirrored = True, False, True, True
        self.walls, self.limits = FlowWalls(geometry, given), StepLimits(geometry, given)
        self.projection = Projection(geometry, given.density, self.walls, settings)
        self.tension = Tension(self.interface, given)
        self.varies = self.walls.varies or names_time(given.force)
        self._layered = max(given.viscosity) > 0 and (len(set(given.viscosity)) > 1 or len(set(given.density)) > 1)
        self.passes_through = self.walls.lets_through or any(axis.periodic for axis in self.block.axes)
        self.velocity, self.change = self.block.zeros(self.block.dimension), self.block.zeros(self.block.dimension)
        self.pressure, self._pull = self.block.zeros(), 0.0

    def state(self) -> dict[str, Any]:
        edges = {"edge_velocity": self.velocity, "edge_change": self.change}
        return edges | {"pressure": self.pressure, "pull": self._pull}

    def restore(self, state: dict[str, Any]) -> None:
        self.velocity, self.change, self.pressure, self._pull = (state[name] for name in self.state())
        self._speed = None
        self.walls.update(state["time"])
        self.projection.solver.krylov.release()

    def _transport(self, slip: float = 0.0) -> Transport:
        edges = EdgeField(self.velocity, self.change, self.walls.velocity, bits(self.walls.open))
        return Transport(self.interface, self.walls, edges, self.given.density, slip)

    def at(self, points: Array, time: Any, u: Array | None = None) -> Array:
        """At its own time."""
        return self._transport().sample(points)

    def finding(self) -> str | None:
        return self.tension.finding()

    def solved_fields(self) -> dict[str, Array]:
        """With no outflow to fix it, the pressure's mean is zero."""
        block, velocity, pressure = self.block, self.block.zeros(self.block.dimension), self.block.zeros()
        block.each(to_nodes, None, self.velocity, None, 0.0, self.walls, velocity)
        totals = block.reduce(shown_pressure, None, self.pressure, self.walls, pressure)
        if self.projection.singular:
            block.view(pressure)[...] -= float(totals.sums[0] / totals.sums[1])
        for field in (velocity, pressure):
            block.exchange_halo(field)
        return {"velocity": velocity, "pressure": pressure}

    def _greatest(self, function: Any) -> float:
        fields = [self.velocity] if self.walls.velocity is None else [self.velocity, self.walls.velocity]
        return float(self.block.reduce(function, None, fields).maxima[0])

    def top_speed(self, time: float = 0.0, u: Array | None = None) -> float:
        if self._speed is None:
            self._speed = self._greatest(greatest_speed)
        return self._speed

    def stable_step(self, wanted: float) -> float:
        return self.limits.stable(wanted, self.top_speed(), lambda: self._greatest(greatest_strain))

    def accurate_step(self, time: float) -> float:
        return self.limits.accurate(time, self.top_speed(), self._pull)

    def begin(self, solution: Solution) -> None:
        """Takes any divergence from the initial velocity, and finds the pressure that goes with it."""
        block, projection, time = self.block, self.projection, solution.time
        rtol = min(self.settings.rtol or 1, START_RTOL) if self.settings.preconditioner == "multigrid" else OPEN_RTOL
        self.walls.update(time)
        projection.assemble(held=False)
        with block.borrow(block.dimension) as work, block.borrow() as unused:
            if not all_zero(self.given.initial):
                self.sampler.vector_on_nodes(self.given.initial, time, work, phi=self.interface.phi)
                self.geometry.require_finite("flow.initial", work, time)
                block.exchange_halo(work, 1)
                block.each(to_edges, None, work, self.velocity)
            block.exchange_halo(self.velocity)
            projection.project(self.velocity, 1.0, rtol, unused)
            block.exchange_halo(self.velocity)
            instant, transport = Step(time, INSTANT / (self.top_speed() or 1), 0.0), self._transport()
            transport.advect(instant, self.departure_points(instant))
            work.fill(0)
            self.tension.add_to(work)
            with self._forces(solution, None) as forces:
                paths = transport.value, self.velocity, instant.rate
                block.each(momentum.acceleration, None, projection.matrix.faces, forces, *paths, work)
            block.exchange_halo(work, 1)
            projection.project(work, 1.0, rtol, self.pressure, at_rest=True)
        block.pool.give_back(transport.value, transport.guess)
        block.exchange_halo(self.pressure)
        projection.solver.krylov.release()  # the steps need fewer vectors
        self.drop_shift()

    def departure_points(self, step: Step, old: Solution | None = None) -> Array:
        """From the mean velocity along each path, which is that at its start plus half of its extrapolated change."""
        if self.shift is None or self._traced != step:
            block, path = self.block, {"ahead": 0.0, "span": step.dt, "reach": 1.0}
            self.drop_shift()
            self.shift, self._traced = block.take(block.dimension), step
            with block.borrow(block.dimension) as mean:
                block.each(to_nodes, None, self.velocity, self.change, step.ratio / 2, self.walls, mean)
                block.exchange_halo(mean)
                block.run("trace_nodal", now=mean, before=mean, **path, shift=self.shift, NODES=2)
            block.exchange_halo(self.shift, 1)
        return self.shift

    def start_step(self) -> Transport:
        """While the interface is still where it was."""
        self.transport = self._transport(self.limits.slip(self.top_speed()))
        self.tension.remember()
        return self.transport

    def solve(self, step: Step, new: Solution) -> list[int]:
        block, walls, departed = self.block, self.walls, self.transport
        viscous_rtol = self.settings.rtol or self.limits.viscous_rtol(step.dt, self.top_speed())
        block.pool.give_back(self.velocity, self.change)
        walls.update(step.end)
        self.projection.assemble()
        pressure, velocity = block.copy(self.pressure, block.take()), block.take(block.dimension)
        self.tension.follow(pressure)
        block.each(momentum.impose_walls, None, walls, departed.guess, velocity)
        block.exchange_halo(velocity, 1)
        block.pool.give_back(departed.guess, self.pressure)

        # 1. The momentum equation, with the old pressure.
        with self._viscosities() as mu, block.borrow(block.dimension) as residual:
            matrix, lag = Matrix(step.rate, self.projection.matrix.faces, mu, walls), step.lag / (step.ratio or 1)
            with block.borrow(block.dimension, dtype=np.float32) as inverse:
                system = velocity, residual, inverse
                with self._forces(new, pressure) as forces:
                    block.each(momentum.first_residual, None, matrix, forces, departed.value, lag, *system)
                    if self._layered and departed.slip < 1 and np.isfinite(self.interface.extent).all():
                        balance = matrix, forces, departed.value, lag, velocity
                        layers.share_forces(self.tension, self.given, 1 - departed.slip, balance, residual)
                self.tension.add_to(residual)
                momentum.conjugate_gradients(block, matrix, *system, viscous_rtol, self.settings.max_iterations)
            block.exchange_halo(velocity, 1)
            block.each(relax_pressure, None, velocity, mu[0], walls, pressure)

        # 2. The projection, which corrects both.
        with block.borrow() as increment:
            rtol = self.settings.rtol or (OPEN_RTOL if self.passes_through else STEP_RTOL)
            self.residuals.append(self.projection.project(velocity, step.rate, rtol, increment))
            block.each(_finish, None, increment, self.interface.phi, walls, velocity, departed.value, pressure)
        self.velocity, self.change, self.pressure, self._speed = velocity, departed.value, pressure, None
        block.exchange_halo([self.velocity, self.change])
        block.exchange_halo(pressure, 1)
        del self.transport
        return [len(self.residuals[-1]) - 1]

    @contextmanager
    def _forces(self, solution: Solution, pressure: Array | None) -> Iterator[Forces]:
        block, phi = self.block, self.interface.phi
        if all_zero(self.given.force):
            yield Forces(pressure, self.given.gravity, None)
            return
        with block.borrow(block.dimension) as force:
            self.sampler.vector_on_nodes(self.given.force, solution.time, force, phi=phi, u=solution.u)
            self._pull = float(block.reduce(greatest_pull, None, force, phi, self.given.density).maxima[0])
            if not math.isfinite(self._pull):
                self.geometry.require_finite("flow.force", force, solution.time)
            block.exchange_halo(force, 1)
            yield Forces(pressure, self.given.gravity, force)

    @contextmanager
    def _viscosities(self) -> Iterator[stress.Viscosities]:
        block, viscosity, count = self.block, self.given.viscosity, 1 + len(stress.planes(self.block.dimension))
        if viscosity[0] == viscosity[1]:
            yield [viscosity[0]] * count
            return
        with ExitStack() as stack:
            fields = [stack.enter_context(block.borrow(dtype=np.float32)) for _ in range(count)]
            block.each(stress.fill_viscosities, None, self.interface.phi, self.interface.kind, viscosity, fields)
            block.exchange_halo(fields, 1)
            yield fields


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
