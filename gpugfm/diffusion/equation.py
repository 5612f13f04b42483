"""One equation on a geometry that others may share."""

import copy
import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import SolverError
from ..levelset.geometry import Geometry
from ..linalg.custom import require_one_rank
from ..linalg.gmres import Gmres, NotConverged
from ..linalg.solver import LinearSolver
from ..model import NOTHING, PHASES, Dirichlet, Periodic, ValidatedProblem
from .closure import Closure
from .coefficients import PhaseField, WallCondition
from .law import Law

# A good conductor's mean is set by terms smaller than its own by the contrast. Beyond this one, about the root of
# single precision's resolution, they keep too few digits.
SINGLE_PRECISION_CONTRAST = 3e3


class Equation:
    """rho (du/dt + decay u) - div(mu grad u) = source, with its walls, its interface law and its linear solver."""

    def __init__(self, geometry: Geometry, problem: ValidatedProblem, law: Law, settings: Gmres) -> None:
        self.geometry, self.law, self.settings, self.components = geometry, law, settings, problem.components
        if callable(settings.preconditioner):
            require_one_rank(geometry.block.comm.size)
        self.residuals: list[list[float]] = []  # of the solves since its owner last took them
        inside, outside = problem.inside, problem.outside
        self.rho = PhaseField(geometry, inside.rho, outside.rho)
        self.solved = problem.solved  # any other side is an insulator here, which holds no amount
        held = (
            phase.rho if problem.solved in (None, name) else NOTHING
            for name, phase in zip(PHASES, (inside, outside), strict=True)
        )
        self.capacity = PhaseField(geometry, *held)
        self.mu = PhaseField(geometry, inside.mu, outside.mu)
        self.decay = PhaseField(geometry, inside.decay, outside.decay)
        self.sources = [PhaseField(geometry, *pair) for pair in zip(inside.source, outside.source, strict=True)]
        self.initial = [PhaseField(geometry, *pair) for pair in zip(inside.initial, outside.initial, strict=True)]
        given = enumerate(problem.walls)
        self.walls = [WallCondition(self.mu, arm, wall) for arm, wall in given if not isinstance(wall, Periodic)]
        self.fixed = [isinstance(wall, Dirichlet) for wall in problem.walls]
        self.free = geometry.block.without(self.fixed)  # whose launches cover the unknowns
        geometry.interface.free = self.free if any(self.fixed) else None
        self.regulariser = 0.0  # a mass for the preconditioner alone, where the matrix is singular

    def closure(self, time: float, earlier: Closure | None = None) -> Closure:
        return earlier if earlier and earlier.is_current(time) else self.law.closure(self.mu, self.walls, time)

    @cached_property
    def fixed_nodes(self) -> list[WallCondition]:
        """The Dirichlet walls, joined where they have the same data. A node on two belongs to the later."""
        block = self.geometry.block
        groups: dict[Any, tuple[int, WallCondition]] = {}
        owner = block.zeros(dtype=np.int32)
        for wall in (wall for wall in self.walls if wall.fixed):
            key = tuple(field.formula or id(field.function or field) for field in wall.data)
            groups.setdefault(key, (len(groups) + 1, copy.copy(wall)))
            owner[wall.wall.nodes] = groups[key][0]
        for number, joined in groups.values():
            nodes = block.xp.flatnonzero(owner == number)
            joined.wall = dataclasses.replace(joined.wall, nodes=nodes, points=block.position(nodes))
        return [joined for _, joined in groups.values()]

    @cached_property
    def solver(self) -> LinearSolver:
        mu, law = self.mu.constants, self.law
        contrast = mu[0] * law.partition / mu[1] if mu and mu[1] and law.partition else math.inf
        mild = 1 / SINGLE_PRECISION_CONTRAST < contrast < SINGLE_PRECISION_CONTRAST
        dtype = np.float32 if mild and law.single_precision and not self.regulariser else np.float64
        return LinearSolver(self.geometry.block, self.settings, self.fixed, dtype)

    def explain(self, failure: Exception, time: float, where: str) -> SolverError:
        """Says why a solve failed, and what to try."""
        if isinstance(failure, NotConverged):
            advice = "a larger max_iterations or restart, or a looser rtol"
            if self.settings.preconditioner != "multigrid":
                advice = f'the "multigrid" preconditioner, {advice}'
            return SolverError(f"GMRES did not converge {where}: {failure}. Try {advice}.")
        if cause := self._undefined_input(time):
            return SolverError(f"A value is not finite {where}. {cause} Try a formula that is defined there.")
        return SolverError(f"A value is not finite {where}. Check that the velocity is finite, or try a shorter dt.")

    def _undefined_input(self, time: float) -> str | None:
        """The first of the user's fields that is not finite where it is used."""
        try:
            with self.geometry.block.borrow() as values:
                for source in self.sources:
                    source.fill_finite(time, values, SolverError)
        except SolverError as error:
            return str(error)
        used = [(field, self.geometry.on_crossings(field, time)) for field in self.law.data]
        for wall in self.walls:
            used += [(field, wall.sample(field, time)) for field in (*wall.data, wall.coefficient) if field]
        for field, values in used:
            least, most = self.geometry.block.extremes(values)
            if not (least > -math.inf and most < math.inf):
                return f"{field.key}: is not finite somewhere."
        return None
