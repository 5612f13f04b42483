"""Lays a problem out on a backend, and gives it its initial state."""

import math

from ..backends import Backend
from ..backends.split import make_block
from ..errors import BackendError, InputError
from ..linalg.gmres import Gmres
from ..model.physics import Periodic
from ..model.problem import Problem
from ..parallel import world
from .domain import Domain
from .state import State


def memory_needed(problem: Problem, nodes: int, scheme: str, solver: Gmres, steady: bool = False) -> float:
    """Bytes, for a typical interface and iteration count. It errs low, so that no run that fits is refused."""
    components = problem._statement.components
    fields = (
        20 + 16 * components
        if steady
        else 45 + 48 * components + 8 * problem.grid.dimension * bool(problem._statement.velocity)
    )
    if scheme != "cubic":
        fields += 50 + 64 * problem.grid.dimension
    iterations = min(solver.restart, 8 if steady else 3 if solver.preconditioner == "multigrid" else 15)
    krylov = 45 + 12 * iterations if solver.preconditioner == "multigrid" else 16 * iterations
    return float(nodes) * (fields + krylov + 400 * (solver.preconditioner == "ilu"))


def make_domain(problem: Problem, backend: Backend, scheme: str, solver: Gmres | None, steady: bool = False) -> Domain:
    """With a solver, first checks that a run would fit in memory."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}.")
    comm, grid = world(), problem.grid
    if solver:
        sharing = 1 if backend.on_device else comm.local_size
        needed = memory_needed(problem, math.prod(grid.shape) // comm.size, scheme, solver, steady) * sharing
        free = comm.allreduce([backend.free_memory()], "min")[0]
        if needed > free:
            raise TooLarge(
                f"grid.cells: {' x '.join(map(str, grid.cells))} cells need about {needed / 1e9:.3g} GB of memory, "
                f"and the {backend.name} backend has {free / 1e9:.3g} GB free. "
                "Use fewer cells, or more machines with mpiexec."
            )
    periodic = [isinstance(wall, Periodic) for wall in problem._statement.walls[::2]]
    return Domain(problem, make_block(backend, comm, grid, periodic), cubic=scheme == "cubic")


class TooLarge(InputError, BackendError):
    """The grid does not fit in this backend's memory: a fault of either, as the user sees it."""


def initial_state(domain: Domain) -> State:
    """The level set must be in place."""
    block, time = domain.block, domain.problem.start
    u, change = (block.zeros(domain.statement.components) for _ in range(2))
    for k, component in enumerate(u):
        domain.fill_phases("initial", time, component, k)
        domain.require_finite_phases("initial", component, time)
    block.exchange_halo(u)
    for name in ("rho", "mu", "decay"):
        if domain.pair(name) is None:
            domain.fill_coefficient(name, time, domain.scratch)
    return State(domain, time, u, change, initial=True)
