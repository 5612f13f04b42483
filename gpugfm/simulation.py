"""The public face of a run in time."""

import os
import pathlib
from collections.abc import Callable
from typing import Any

from .diffusion import System
from .errors import InputError, brief
from .linalg.gmres import Gmres
from .model import Problem, whole
from .result import Result
from .run import Run
from .stepping.options import Options
from .stepping.stepper import Stepper

Path = str | os.PathLike[str]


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
        self._stepper = Stepper(problem, Options(scheme, dt, solver, conserve, extension), backend)
        self._run = Run(self._stepper)

    @property
    def problem(self) -> Problem:
        return self._stepper.problem

    @property
    def time(self) -> float:
        return self._run.time

    @property
    def steps(self) -> int:
        return self._stepper.steps

    @property
    def backend(self) -> str:
        return self._stepper.backend.name

    @property
    def backend_reason(self) -> str:
        """Why this backend was taken."""
        return self._stepper.backend_reason

    def set_velocity(self, velocity: Any) -> None:
        """Replaces the velocity for the steps to come. For second order, give that of each step's middle."""
        self._stepper.set_velocity(velocity)

    def step(self) -> None:
        """Takes one step. If it fails, the simulation is as it was."""
        self._stepper.step()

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
        if callback is not None and not callable(callback):
            raise InputError(f"callback: expected a function of the simulation, got {brief(callback)}.")
        self._run.advance_to(until, every, out, overwrite, lambda: callback and callback(self))
        return self.result()

    def result(self) -> Result:
        return self._run.result()

    def _system(self, component: int) -> tuple[System, int]:
        scalar, k = self._stepper.scalar, whole("component", component, 0)
        for one in scalar.species:
            if k < one.part.stop:
                return one.system, k - one.part.start
        raise InputError(f"component: u has {scalar.components}, numbered from 0, so there is no {k}.")

    def matrix(self, component: int = 0) -> Any:
        """The last step's matrix as CSR, in the backend's sparse type, with rows in the order of `u.ravel()`."""
        if not hasattr(system := self._system(component)[0], "operator"):
            raise InputError("matrix: there is none until a step has solved for u.")
        with self._stepper.working():
            return system.matrix()

    def linear_system(self, component: int = 0) -> tuple[Any, Any, Any]:
        """The last solve's `(matrix, rhs, guess)`, numbered as `matrix()` is, with the rows scaled as in GMRES."""
        system, k = self._system(component)
        with self._stepper.working():
            return system.linear_system(k)

    def save(self, path: Path) -> None:
        """Writes a checkpoint. An earlier one at `path` is replaced only once this one is whole."""
        self._run.save(pathlib.Path(path))

    @classmethod
    def load(
        cls, path: Path, problem: Problem | None = None, *, backend: str = "auto", solver: Gmres | None = None
    ) -> "Simulation":
        """Reads a checkpoint. `problem` is needed if it has callables, which cannot be stored.

        A `solver` replaces the stored one.
        """
        from .restart import loading

        with loading(pathlib.Path(path), problem, solver=solver) as (problem, options, restore):
            self = cls(problem, backend=backend, **vars(options))
            restore(self._stepper)
        self._run.folder = pathlib.Path(path).resolve().parent
        return self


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
