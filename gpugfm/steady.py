"""The steady problem: rho decay u - div(mu grad u) = f, with the interface at rest."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable

import numpy as np

from .advection.inflow import impose_walls
from .backends import Array, select
from .diffusion import Equation, Law, System
from .errors import InputError
from .laws import make_law
from .levelset import quadrature
from .levelset.geometry import Geometry
from .levelset.resolution import ALWAYS, TRIAL_ITERATIONS
from .linalg.gmres import Gmres, NotConverged, NotFinite
from .model import Problem, ValidatedProblem, all_zero, validated
from .model.shapes import Image
from .result import Result
from .scalar import Measures, Solution, initial_solution
from .scalar.bounds import Bounds
from .scalar.pores import IMBALANCE, Pores
from .stepping.memory import require_memory
from .stepping.options import SCHEMES, Options

# Second-order rows on a doubtful interface must keep to the range and the balance this well.
OUT_OF_RANGE, LEAK = 5e-7, 8e-4


def solve_steady(
    problem: Problem,
    *,
    scheme: str = "cubic",
    backend: str = "auto",
    dt: float | None = None,
    solver: Gmres = Gmres(),
    conserve: bool = False,
    extension: bool = True,
) -> Result:
    """Solves for the state that does not change, with all data taken at `problem.start`.

    Where no wall or decay fixes the level of u, the amount is that of the initial data.
    `dt`, `conserve` and `extension` are accepted, so that one set of options serves both kinds of solve.
    """
    options, given = Options(scheme, dt, solver, conserve, extension), validated(problem)
    idle = {"dt": options.dt is not None, "conserve": options.conserve, "extension": not options.extension}
    if names := [name for name, is_set in idle.items() if is_set]:
        warnings.warn(f"{', '.join(names)}: ignored, since a steady solve takes no steps in time.", stacklevel=2)
    if not all_zero(given.velocity):
        raise InputError("velocity: a steady solve takes none. Use solve(problem, until) with a long enough time.")
    chosen, reason = select(backend)
    with chosen.guard():
        require_memory(given, chosen, options, steady=True)
        geometry = Geometry(given, chosen, SCHEMES[scheme].cubic)
        law = make_law(given, geometry)
        law.check(scheme, steady=True)
        with geometry.block.comm.abort_on_lone_error():
            geometry.start_level_set()
            require_memory(given, chosen, options, True, geometry.interface)
            solution = _solve_soundly(given, geometry, law, solver)
            return Result(given, solution, scheme, 0, solution.equation.residuals, reason)


def _solve_soundly(given: ValidatedProblem, geometry: Geometry, law: Law, solver: Gmres) -> Solution:
    """Where the grid nearly resolves the interface, second-order rows are tried, and kept if they prove sound."""
    interface, is_image = geometry.interface, isinstance(given.level_set, Image)
    if interface.resolved and interface.tolerated < 1 and (interface.rough_share > 0 or is_image):
        most = min(solver.max_iterations, TRIAL_ITERATIONS if solver.preconditioner == "multigrid" else math.inf)
        with contextlib.suppress(NotConverged, NotFinite):
            found = _solve(Equation(geometry, given, law, dataclasses.replace(solver, max_iterations=int(most))))
            if _is_sound(found):
                return found
        interface.tolerated = ALWAYS
        interface.locate()
    equation = Equation(geometry, given, law, solver)
    try:
        return _solve(equation)
    except (NotConverged, NotFinite) as failure:
        raise equation.explain(failure, given.start, "in the steady solve") from None


def _is_sound(solution: Solution) -> bool:
    """Whether u obeys any maximum principle, and whether, with no sources, what enters leaves again."""
    equation, block, law = solution.equation, solution.block, solution.equation.law
    bounds, measures = Bounds(equation, limited=True), Measures(solution)
    bounds.include_walls(solution.time)
    fluxes = [measures.wall_flux(arm) for arm in range(2 * block.dimension)]
    fluxes += [measures.interface_flux()] if equation.solved else []
    held = Pores(solution).held() if equation.mu.zero_sides else solution.interface.kind >= 0
    for k, u in enumerate(solution.u):
        least, most = bounds.range_of(k)
        level = block.xp.where(solution.interface.phi > 0, u, u / (law.partition or 1))
        low, high = block.extremes(block.view(level)[block.view(held)])
        if least <= most and max(least - low, high - most) > OUT_OF_RANGE * (high - low) + 1e-12 * max(-low, high):
            return False
        gains = np.array(fluxes)[:, k]
        closed = all_zero([*equation.sources[k].fields, *equation.decay.fields, *law.flux])
        if closed and least < most and abs(gains.sum()) > LEAK * abs(gains).sum() / 2:
            return False
    return True


def _right_side(solution: Solution, system: System, k: int) -> Array:
    rhs = solution.block.zeros()
    system.right_side(solution.time, k, solution.offsets[k], rhs)
    return rhs


def _solve(equation: Equation) -> Solution:
    start = initial_solution(equation, equation.geometry.start)
    _solve_from(start, System(equation, steady=True))
    solution = Solution(equation, start.time, start.u, start.change)
    solution.closure = start.closure
    return solution


def _solve_from(solution: Solution, system: System) -> None:
    equation, block, time = solution.equation, solution.block, solution.time
    held = [wall for wall in equation.walls if wall.fixed or block.extremes(wall.flux_law(time)[1])[1] > 0]
    with block.borrow() as decay:
        floats = block.range_of(equation.decay.fill_checked(time, decay))[1] == 0 and not held
    pores = Pores(solution) if equation.mu.zero_sides or (floats and not solution.interface.resolved) else None
    if floats and not pores:
        _solve_floating(solution, system)
        return
    system.assemble(solution.closure, time, 0.0, pores.rates() if pores else None)
    for k, u in enumerate(solution.u):
        if held and all_zero(equation.initial[k].fields):
            # Start amid the walls' values, so that the tolerance does not depend on where u's zero is.
            ranges = np.array([block.extremes(wall.sample(wall.data[k], time)) for wall in held])
            middle, insulating = float(ranges.min() + ranges.max()) / 2, equation.mu.is_zero(solution.interface.phi)
            block.view(u)[...] = middle * ~block.view(insulating) if equation.solved is None else middle
    impose_walls(equation, time, solution.u, solution.u)
    for k, u in enumerate(solution.u):
        system.solve(pores.right_side(system, k) if pores else _right_side(solution, system, k), u, k)
        if pores:
            pores.restore_amounts(k)
    block.exchange_halo(solution.u)


def _solve_floating(solution: Solution, system: System) -> None:
    """With no wall to hold it, the matrix is singular and the discrete data balance only to second order.

    So solve A u + s mean(u) = b, in which the mean takes up the remainder as a uniform source.
    """
    equation, block, closure, grid = solution.equation, solution.block, solution.closure, solution.geometry.grid
    if equation.law.partition is None:
        raise InputError("interface.partition: must be a number in a steady problem with no Dirichlet or Robin wall.")
    measures = Measures(solution)
    amounts, longest = (
        measures.amount(),
        max(high - low for low, high in zip(grid.lower, grid.upper, strict=True)),
    )
    with block.borrow() as mu:
        equation.regulariser = block.range_of(equation.mu.fill_checked(solution.time, mu))[0] / longest**2
    system.assemble(closure, solution.time, 0.0)
    solver, source, mean = equation.solver, system.unit_source(), block.zeros()
    block.view(mean)[...] = equation.regulariser / float(math.prod(axis.nodes for axis in block.axes))
    neutral = block.xp.where(solution.interface.phi > 0, 1.0, equation.law.partition)

    if callable(equation.settings.preconditioner):
        solver.shift = equation.regulariser * source

    def with_mean(product: Callable[..., None], x: Array, out: Array, rhs: Array | None = None) -> None:
        product(x, out, rhs)
        factor = solver.vectors.dots(x.astype(np.float64), [mean]).array * (1 if rhs is None else -1)
        solver.vectors.combine(out, factor, [source])

    for k, u in enumerate(solution.u):
        _require_balance(measures, k)
        u[...] = 0
        system.solve(_right_side(solution, system, k), u, k, with_mean)
        block.exchange_halo(u)
        missing = amounts[k] - measures.amount_of(u, closure.interface_values(u, solution.offsets[k]))
        u += neutral * (missing / measures.amount_of(neutral, closure.interface_values(neutral)))


def _require_balance(measures: Measures, k: int) -> None:
    equation, time = measures.equation, measures.solution.time

    def total(treat: Callable[[Array], Array]) -> float:
        with measures.block.borrow() as values:
            source = treat(equation.sources[k].fill(time, values))
        areas, places = quadrature.wall_weights(equation.geometry), equation.geometry.wall_nodes.parts
        parts = [
            float(measures.block.allreduce((areas[places[one.arm]] * treat(one.flux_law(time, k)[0])).sum()))
            for one in equation.walls
        ]
        flux = measures.over_interface(treat(-equation.geometry.on_crossings(equation.law.flux[k], time)))
        return measures.integral(source, source[measures.crossings.node]) + flux + sum(parts)

    net, gross = total(lambda values: values.copy()), total(abs)
    if abs(net) > IMBALANCE * gross:
        raise InputError(
            "walls: with no Dirichlet or Robin wall, a steady state needs the sources, the wall fluxes and the flux "
            f"jump to balance. They add {net:.3g} per unit time, of {gross:.3g} in all."
        )
