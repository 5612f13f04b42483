"""Refuses a run that cannot fit. The bytes were fitted to the peaks that bench/memory.py measures."""

import math

from ..backends import Backend
from ..diffusion.equation import SINGLE_PRECISION_CONTRAST
from ..diffusion.system import keeps_system
from ..errors import BackendError, InputError
from ..levelset.interface import Interface
from ..model import Grid, Jump, Melting, Robin, ValidatedProblem, names_time
from ..parallel import world
from .options import Options

MARGIN = 1.05
ASSEMBLY = 450  # bytes per node while triplets become CSR, which then keeps a fifth of that
FLOW_BYTES = {2: 370, 3: 430}  # per node, by the dimension
TYPICAL_CUTS = 1.31  # over the nodes of one section of the box: a ball half as wide as that


class TooLarge(InputError, BackendError):
    """The grid does not fit in this backend's memory: a fault of either, as the user sees it."""


def _sweeps_alone(problem: ValidatedProblem, options: Options) -> bool:
    """Whether the step is known to be so short that multigrid needs no coarse levels."""
    pairs = [(phase.mu.constant, phase.rho.constant) for phase in (problem.inside, problem.outside)]
    rates = [math.inf if mu is None or rho is None else mu / rho for mu, rho in pairs]
    return (options.dt or math.inf) * max(rates) * sum(
        2 / h**2 for h in problem.grid.spacing
    ) <= problem.grid.dimension - 1


def _iterations(problem: ValidatedProblem, options: Options, steady: bool, hard: bool, resolved: bool) -> float:
    """The most in one cycle of GMRES."""
    solver = options.solver
    if solver.preconditioner != "multigrid":
        return min(solver.restart, 20 if solver.preconditioner == "ilu" and not steady else 30)
    usual = (
        8 if steady or hard else 7 if solver.rtol else 1 if _sweeps_alone(problem, options) else 4 if options.dt else 2
    )
    return min(solver.restart, usual if resolved else 20)


def bytes_needed(
    problem: ValidatedProblem, options: Options, steady: bool, interface: Interface | None = None
) -> float:
    """On all ranks together. Until the interface is known, a typical one is assumed."""
    if problem.flow:
        nodes = math.prod(n + 2 for n in problem.grid.shape)
        flow = MARGIN * nodes * (FLOW_BYTES[problem.grid.dimension] + 100 * bool(options.solver.rtol))
        return flow + (0 if problem.idle else _bytes_for_u(problem, options, steady, interface))
    return _bytes_for_u(problem, options, steady, interface)


def _bytes_for_u(problem: ValidatedProblem, options: Options, steady: bool, interface: Interface | None) -> float:
    grid, law, count, phases = problem.grid, problem.law, problem.components, (problem.inside, problem.outside)
    mus, resolved, kind = (
        [phase.mu.constant for phase in phases],
        not interface or interface.resolved,
        "ilu" if callable(options.solver.preconditioner) else options.solver.preconditioner,
    )
    hard = bool(mus[0] and mus[1] and not 1 / SINGLE_PRECISION_CONTRAST < mus[0] / mus[1] < SINGLE_PRECISION_CONTRAST)
    fitted = 0 in mus or (isinstance(law, Jump) and law.resistance.constant != 0)
    varied = any(field.constant is None for phase in phases for field in (phase.mu, phase.rho, phase.decay))
    varied |= (0 in mus and steady) or any(isinstance(wall, Robin) for wall in problem.walls)
    varied |= problem.nonlinear or grid.axisymmetric
    double = hard or fitted or None in mus or not resolved

    fields: float = 36 + 16 * count if steady else 38 + 66 * count + 24 * isinstance(law, Melting)
    if problem.velocity or isinstance(law, Melting):
        kept = not (
            names_time(problem.velocity) or any(field.reads_u for field in problem.velocity) or isinstance(law, Melting)
        )
        fields += 12 + 8 * grid.dimension * (kept + any(field.formula is None for field in problem.velocity))
    fields += 40 * varied + (0 if options.scheme == "cubic" or steady else 172) + 90 * (not resolved)
    fields += {"multigrid": (20 if _sweeps_alone(problem, options) else 60) * (1 + double), "ilu": 520}.get(kind, 0)
    fields += 16 * count * keeps_system(options.solver, math.prod(grid.shape))
    fields += ASSEMBLY * options.solver.assembled * (1 if kind != "ilu" else 0.2)
    fields += 8 + (12 if kind == "multigrid" and not double else 16) * _iterations(
        problem, options, steady, hard, resolved
    )

    # Each further species has its own levels and closure. Newton's method keeps iterates, and a stack of GMRES vectors.
    species = len(problem.species)
    fields += (species - 1) * (
        40 * varied + 60 * (1 + double) + 12 * _iterations(problem, options, steady, hard, resolved)
    )
    fields += problem.nonlinear * count * (56 + (16 * (count + 10)) * (count > 1))
    per_cut: float = (
        (2400 if steady else 3100)
        + 1500 * options.conserve
        + 1200 * (count - 1)
        + 1500 * (species - 1)
        + 7200 * fitted
        + 600 * isinstance(law, Melting)
    )
    per_cut = (per_cut if resolved else 900 if steady else 1800) / (1 if grid.dimension == 3 else 3)
    cuts = TYPICAL_CUTS * math.prod(grid.cells) ** (1 - 1 / grid.dimension)
    if interface:
        cuts = interface.block.comm.allreduce([interface.cut.count])[0]
    nodes = interface.block.size * interface.block.comm.size if interface else math.prod(n + 2 for n in grid.shape)
    return float(MARGIN * (fields * float(nodes) + per_cut * cuts))


def require_bytes(grid: Grid, backend: Backend, needed: float) -> None:
    """`needed` is for all ranks together."""
    comm = world()
    needed *= (1 if backend.on_device else comm.local_size) / comm.size
    if needed > (free := comm.allreduce([backend.free_memory()], "min")[0]):
        raise TooLarge(
            f"grid.cells: {' x '.join(map(str, grid.cells))} cells need about {needed / 1e9:.3g} GB of memory, "
            f"and the {backend.name} backend has {free / 1e9:.3g} GB free. "
            "Use fewer cells, or more machines with mpiexec."
        )


def require_memory(
    problem: ValidatedProblem, backend: Backend, options: Options, steady: bool, interface: Interface | None = None
) -> None:
    """Before anything is allocated, and again with the interface, whose own fields are then in place."""
    held = 28.0 * interface.block.size * interface.block.comm.size if interface else 0.0
    require_bytes(problem.grid, backend, bytes_needed(problem, options, steady, interface) - held)
