"""The options of a run, the schemes that they choose from, and the memory that they need."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..advection.base import Advection
from ..advection.cubic import CubicAdvection
from ..advection.eno import EnoAdvection, SmearedEnoAdvection
from ..backends import Backend
from ..errors import BackendError, InputError, brief, choose
from ..linalg.gmres import Gmres
from ..model import Grid, ValidatedProblem, flag, positive
from ..motion.advected import Advected
from ..motion.base import Motion
from ..motion.bdf2 import Bdf2, ExtendedBdf2
from ..motion.extended import Extended
from ..parallel import world


class Scheme(NamedTuple):
    advection: type[Advection]
    advected: type[Motion]  # the level set's motion in a given flow
    extended: type[Motion]  # and in one that depends on u
    cubic: bool = False  # whether crossings are of fourth order, and u is kept within its bounds


SCHEMES = {
    "cubic": Scheme(CubicAdvection, Advected, Extended, cubic=True),
    "sl-gfm": Scheme(EnoAdvection, Bdf2, ExtendedBdf2),
    "sl-bdf2": Scheme(SmearedEnoAdvection, Bdf2, ExtendedBdf2),
}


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


class TooLarge(InputError, BackendError):
    """The grid does not fit in this backend's memory: a fault of either, as the user sees it."""


def bytes_per_node(problem: ValidatedProblem, options: Options, steady: bool) -> int:
    """For a typical interface and iteration count. It errs low, so that no run that fits is refused."""
    count, dimension, solver = problem.components, problem.grid.dimension, options.solver
    fields = 20 + 16 * count if steady else 45 + 48 * count + 8 * dimension * bool(problem.velocity)
    fields += 0 if options.scheme == "cubic" else 50 + 64 * dimension
    iterations = min(solver.restart, 8 if steady else 3 if solver.preconditioner == "multigrid" else 15)
    krylov = 45 + 12 * iterations if solver.preconditioner == "multigrid" else 16 * iterations
    return fields + krylov + 400 * (solver.preconditioner == "ilu")


def require_memory(problem: ValidatedProblem, backend: Backend, options: Options, steady: bool) -> None:
    require_bytes(problem.grid, backend, bytes_per_node(problem, options, steady))


def require_bytes(grid: Grid, backend: Backend, per_node: int) -> None:
    comm = world()
    nodes = float(math.prod(grid.shape) // comm.size) * (1 if backend.on_device else comm.local_size)
    needed, free = nodes * per_node, comm.allreduce([backend.free_memory()], "min")[0]
    if needed > free:
        raise TooLarge(
            f"grid.cells: {' x '.join(map(str, grid.cells))} cells need about {needed / 1e9:.3g} GB of memory, "
            f"and the {backend.name} backend has {free / 1e9:.3g} GB free. "
            "Use fewer cells, or more machines with mpiexec."
        )
