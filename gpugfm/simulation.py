"""A run in time. One step is the paper's three stages: move the interface, trace back, solve."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .backends import Array, select
from .errors import InputError, SolverError, brief, choose
from .linalg.gmres import Gmres, NotConverged, NotFinite
from .model.checks import finite, flag, positive
from .model.problem import Problem, velocity_fields
from .result import Result
from .scheme.bounds import Bounds
from .scheme.clock import Clock
from .scheme.conserve import Conserver
from .scheme.cubic import Cubic
from .scheme.failure import explain
from .scheme.flow import Flow
from .scheme.inflow import Arrival
from .scheme.matrix import whole_matrix
from .scheme.motion import slides_along
from .scheme.paper import Paper
from .scheme.setup import initial_state, make_domain
from .scheme.state import State
from .scheme.step import Step
from .scheme.system import System

SCHEMES = ("cubic", "sl-gfm", "sl-bdf2")
MOST_GROWTH = 3.0  # a step this much longer than the last starts BDF2 afresh
MOST_STEPS = 1e9
MOST_PIECES = 1000
Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    scheme: str
    dt: float | None
    solver: Gmres
    conserve: bool
    extension: bool

    def __post_init__(self) -> None:
        choose("scheme", self.scheme, SCHEMES)
        if not isinstance(self.solver, Gmres):
            raise InputError(f"solver: expected a Gmres, got {brief(self.solver)}.")
        object.__setattr__(self, "dt", None if self.dt is None else positive("dt", self.dt))
        for name in ("conserve", "extension"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))


class Simulation:
    """Steps a problem through time.

    `dt=None` chooses each step for accuracy. `conserve=True` makes `amount()` follow its balance
    to rounding. `extension=False` moves the level set with a u-dependent velocity as it is,
    kink and all, which is first order.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        scheme: str = "cubic",
        backend: str = "auto",
        dt: float | None = None,
        solver: Gmres = Gmres(),
        conserve: bool = False,
        extension: bool = True,
    ) -> None:
        self._options = options = Options(scheme, dt, solver, conserve, extension)
        self._backend, self._reason = select(backend)
        with self._backend.guard():
            self._domain = domain = make_domain(problem, self._backend, scheme, solver)
        if domain.statement.melting and scheme != "cubic":
            raise InputError('scheme: Melting needs "cubic", whose fits give the fluxes at the front.')
        self._steps, self._last_dt, self._new_velocity = 0, 0.0, False
        self._iterations: list[int] = []
        self._resumed_from: os.PathLike[str] | None = None  # the output folder that this run may add to
        with self._working():
            flow, self._bounds = Flow(domain), Bounds(domain, limited=scheme == "cubic")
            parts = (flow, self._bounds, options.extension)
            self._scheme = Cubic(*parts) if scheme == "cubic" else Paper(*parts, sharp=scheme == "sl-gfm")
            self._system, self._clock = System(domain, solver), Clock(self._scheme)
            self._conserver = Conserver(flow, self._bounds) if conserve else None
            domain.start_level_set(problem.start)
            self._scheme.slides = slides_along(flow)
            self._scheme.ready_level_set()
            self._state = state = initial_state(domain)
            for k, u in enumerate(state.u):
                self._bounds.include_initial(k, u)
            self._arrival = Arrival(*(domain.block.zeros(len(state.u)) for _ in range(3)))
            self._old_phi = domain.block.zeros()
            self._bend = domain.block.zeros(len(state.u))  # half of u_tt along the characteristics, for the first guess

    @property
    def problem(self) -> Problem:
        return self._domain.problem

    @property
    def time(self) -> float:
        return self._state.time

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def backend(self) -> str:
        return self._backend.name

    @property
    def backend_reason(self) -> str:
        """Why this backend was taken."""
        return self._reason

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._domain.block.comm.abort_on_lone_error(), self._backend.guard():
            yield

    def set_velocity(self, velocity: Any) -> None:
        """Replaces the velocity for the steps to come. For second order, give that of each step's middle."""
        scheme, before = self._scheme, self._scheme.motion
        scheme.flow.replace(velocity_fields(velocity, self.problem.grid, self._domain.statement.components))
        self._new_velocity, scheme.slides = True, False
        if scheme.motion is not before:  # it has no past of its own, so BDF2 starts afresh
            with self._working():
                scheme.ready_level_set()
                self._state.forget()
            self._last_dt = 0.0

    def step(self) -> None:
        """Takes one step."""
        self._step_towards(math.inf)

    def run(
        self,
        until: float,
        *,
        every: float | None = None,
        out: Path | None = None,
        overwrite: bool = False,
        callback: Callable[["Simulation"], object] | None = None,
    ) -> Result:
        """Runs to exactly `until`, and calls `callback(self)` after each step.

        With `out`, the fields, the history and checkpoints go to that folder, the fields at
        multiples of `every`. A folder with another run in it needs `overwrite=True`.
        """
        from .io.run import run

        run(self, until, every=every, out=out, overwrite=overwrite, callback=callback)
        return self.result()

    def result(self) -> Result:
        with self._working():
            return Result(self._state, self._options.scheme, self._steps, self._iterations, self._reason)

    def matrix(self) -> Any:
        """The last step's matrix as CSR, in the backend's sparse type, with rows in the order of `u.ravel()`."""
        if not hasattr(self._system, "operator"):
            raise InputError("matrix: there is none until a step has been taken.")
        with self._working():
            return whole_matrix(self._domain, self._system.operator)

    def save(self, path: Path) -> None:
        """Writes a checkpoint. An earlier one at `path` is replaced only once this one is whole."""
        from .io.checkpoint import save

        save(self, path)

    @classmethod
    def load(cls, path: Path, problem: Problem | None = None, *, backend: str = "auto") -> "Simulation":
        """Reads a checkpoint. `problem` is needed if it has callables, which cannot be stored."""
        from .io.checkpoint import load

        return load(cls, path, problem, backend)

    def _plan(self, until: float) -> float:
        """Checks the end of a run, and tells the clock."""
        until = finite("until", until)
        if until < self.time and not math.isclose(until, self.time, rel_tol=1e-12):
            raise InputError(f"until: {until:g} is before the simulation's time, {self.time:g}.")
        if self._options.dt and (until - self.time) / self._options.dt > MOST_STEPS:
            raise InputError(f"dt: {self._options.dt:g} would need more than {MOST_STEPS:g} steps to reach {until:g}.")
        self._clock.memory.horizon = max(self._clock.memory.horizon, until - self.problem.start)
        return until

    def _step_towards(self, stop: float) -> None:
        """One step, of a length that divides the time left evenly, so that no sliver remains."""
        with self._working():
            dt = self._options.dt or self._clock.choose(self._state, self._last_dt)
            left, end = stop - self.time, self.time + dt
            slack = 1e-9 * dt + 1e-14 * abs(self.time) * (1 + math.sqrt(self._steps))
            if left <= slack:
                self._state.time = stop
                return
            if left < math.inf:
                count = math.ceil((left - slack) / dt)
                dt = dt if abs(left - count * dt) <= slack else left / count
                # Rounding must not make a new matrix of every step.
                dt = self._last_dt if abs(left - count * self._last_dt) <= slack else dt
                end = stop if count == 1 else self.time + dt
            if not end > self.time:
                raise SolverError(
                    f"The step has shrunk to {dt:g} at step {self._steps + 1}, t = {self.time:g}. Check the velocity."
                )
            self._step_in_pieces(end, dt)
            self._steps += 1

    def _longest_piece(self, dt: float) -> float:
        scheme, state = self._scheme, self._state
        longest = scheme.motion.stable_step(state)
        if speed := scheme.motion.speed(state, dt):
            longest = min(longest, scheme.motion.most_cells / speed)
        if self._domain.block.comm.size > 1 and (speed := scheme.flow.top_speed(state.time, state.u)):
            longest = min(longest, scheme.halo_cells / speed)
        return longest

    def _step_in_pieces(self, end: float, dt: float) -> None:
        """A step is one piece, unless it starts BDF2 or goes further than the band, a halo or stability allow."""
        left, afresh = dt, dt > MOST_GROWTH * self._last_dt
        while left > 0:
            pieces = math.ceil(left / self._longest_piece(left) - 1e-9) or 1
            if pieces > MOST_PIECES:
                raise SolverError(
                    f"The interface allows a step of only {left / pieces:g} at step {self._steps + 1}, "
                    f"t = {self.time:g}. Try a shorter dt, or dt=None."
                )
            piece = left / pieces
            while not afresh and piece > MOST_GROWTH * self._last_dt:
                piece /= 2
            afresh = afresh and piece > MOST_GROWTH * self._last_dt
            for k, share in enumerate(self._scheme.first_steps if afresh else (1.0,)):
                left = left - share * piece if left - share * piece > 1e-9 * dt else 0.0
                self._advance(
                    Step(end - left, share * piece, 0.0 if afresh and k == 0 else share * piece / self._last_dt)
                )
            afresh = False

    def _advance(self, step: Step) -> None:
        """If this fails, the simulation stays as it was."""
        domain, scheme, old, arrival = self._domain, self._scheme, self._state, self._arrival
        interface, motion, tiny = domain.interface, scheme.motion, domain.interface.tiny
        if self._conserver and self._conserver.ledger is None:
            self._conserver.start(old, motion, step.dt)
        if not motion.rests:
            domain.block.copy(interface.phi, self._old_phi)
        try:
            if not motion.rests or scheme.flow.moves:
                scheme.ghosts_of(old)  # they belong to the interface as it is now
            moved = motion.move(step, old, self._old_phi)
            rates = scheme.carry(step, old, arrival, moved)
            if moved:
                old.closure.release()
                motion.settle()
            new = State(domain, step.end, self._bend, arrival.carried, old)
            iterations = self._solve(step, new, rates)
            self._bounds.include_front(new)
            for bounds, *fields in zip(self._bounds.table, new.u, new.change, arrival.guess, strict=True):
                domain.block.run("conclude", interface.kind, bounds, 1 / (step.reach or math.inf), *fields)
            domain.block.exchange_halo(new.u)
            domain.block.exchange_halo(new.change)
            ledger = self._conserver.correct(step, new, motion) if self._conserver else None
        except BaseException as failure:
            error = (
                explain(failure, domain, self._options.solver, step.end, f"at step {self._steps + 1}, t = {step.end:g}")
                if isinstance(failure, NotConverged | NotFinite)
                else None
            )
            if domain.block.comm.size == 1 or error:
                if not motion.rests:
                    interface.phi[...], interface.tiny = self._old_phi, tiny
                    interface.locate()
                self._state = State(domain, old.time, old.u, old.change, initial=old.initial)
                arrival.carried[...] = arrival.history[...] = arrival.guess[...] = self._bend[...] = 0
            if error:
                raise error from None
            raise
        scheme.commit(old, self._old_phi)
        self._state, self._arrival, self._last_dt = new, Arrival(old.change, arrival.history, old.u), step.dt
        self._bend = arrival.guess
        self._iterations += iterations
        if self._conserver:
            self._conserver.ledger = ledger
        if not self._options.dt and step.ratio:
            self._clock.observe(new, step, self._bend)

    def _solve(self, step: Step, new: State, rates: Array) -> list[int]:
        system, iterations = self._system, []
        system.assemble(new, step.rate, rates)
        for k, (rhs, guess, u) in enumerate(zip(self._arrival.history, self._arrival.guess, new.u, strict=True)):
            system.right_side(new, k, rhs)
            self._domain.block.run("add_scaled", guess, step.reach, u, u)  # from the last bend to a parabola in time
            iterations.append(system.solve(rhs, u))
        return iterations


def solve(
    problem: Problem,
    until: float,
    *,
    every: float | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    callback: Callable[[Simulation], object] | None = None,
    **options: Any,
) -> Result:
    """Runs a problem to `until`. The options are those of `Simulation` and of its `run`."""
    return Simulation(problem, **options).run(until, every=every, out=out, overwrite=overwrite, callback=callback)
