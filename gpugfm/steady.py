"""The steady problem: rho decay u - div(mu grad u) = f, with the interface at rest."""

from functools import partial
from typing import Any

import numpy as np

from .backends import Array, select
from .errors import InputError
from .linalg.gmres import Gmres, NotConverged, NotFinite
from .linalg.operator import RELAX
from .model.problem import PHASES, Problem
from .result import Result
from .scheme.failure import explain
from .scheme.inflow import Arrival, impose_walls
from .scheme.measures import Measures
from .scheme.setup import initial_state, make_domain
from .scheme.state import State
from .scheme.system import System
from .simulation import Options

IMBALANCE = 0.02  # the share of the sources that may fail to cancel, since their sum is only second order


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
    """
    options = Options(scheme, dt, solver, conserve, extension)
    chosen, reason = select(backend)
    with chosen.guard():
        domain = make_domain(problem, chosen, scheme, solver, steady=True)
        with domain.block.comm.abort_on_lone_error():
            if any(field.constant != 0 for field in domain.statement.velocity):
                raise InputError(
                    "velocity: a steady solve takes none. Use solve(problem, until) with a long enough time."
                )
            if domain.statement.melting:
                raise InputError("interface: a melting front moves, so use solve(problem, until).")
            domain.start_level_set(problem.start)
            state = initial_state(domain)
            try:
                iterations = _solve(state, System(domain, solver, steady=True))
            except (NotConverged, NotFinite) as failure:
                raise explain(failure, domain, solver, problem.start, "in the steady solve") from None
            state.initial = False
            return Result(state, options.scheme, 0, iterations, reason)


def _solve(state: State, system: System) -> list[int]:
    domain = state.domain
    block, statement = domain.block, domain.statement
    held = [
        side
        for side in domain.sides
        if side.fixed or (side.robin and block.extremes(domain.wall_law(side, state.time)[1])[1] > 0)
    ]
    domain.fill_coefficient("decay", state.time, domain.scratch)
    if not held and block.extremes(block.view(domain.scratch))[1] == 0:
        return _solve_floating(state, system)
    system.assemble(state, 0.0)
    for k, u in enumerate(state.u):
        if held and all(statement.component(f"{phase}.initial", k).constant == 0 for phase in PHASES):
            # Start amid the walls' values, so that the tolerance does not depend on where u's zero is.
            ranges = np.array(
                [
                    block.extremes(domain.on_wall(side, "value" if side.fixed else "ambient", state.time, k))
                    for side in held
                ]
            )
            block.view(u)[...] = float(ranges.min() + ranges.max()) / 2
    impose_walls(domain, state.time, Arrival(state.u, None, state.u))
    iterations = []
    for k, u in enumerate(state.u):
        rhs = block.zeros()
        system.right_side(state, k, rhs)
        iterations.append(system.solve(rhs, u))
    block.exchange_halo(state.u)
    return iterations


def _solve_floating(state: State, system: System) -> list[int]:
    """With no wall to hold it, the matrix is singular and the discrete data balance only to second order.

    So solve A u + s mean(u) = b, in which the mean takes up the remainder as a uniform source.
    """
    domain, vectors = state.domain, system.vectors
    block, grid, xp = domain.block, domain.problem.grid, domain.xp
    if domain.statement["interface.partition"].constant is None:
        raise InputError("interface.partition: must be a number in a steady problem with no Dirichlet or Robin wall.")
    measures = Measures(state)
    amounts = measures.amount()
    domain.fill_coefficient("mu", state.time, domain.scratch)
    longest = max(upper - lower for lower, upper in zip(grid.lower, grid.upper, strict=True))
    system.regulariser = block.extremes(block.view(domain.scratch))[0] / longest**2
    system.assemble(state, 0.0)
    system.prepare()
    operator, source, mean = system.operator, system.scaled_ones(), block.zeros()
    block.view(mean)[...] = system.regulariser / float(np.prod([axis.nodes for axis in block.axes]))
    neutral = xp.where(domain.interface.phi > 0, 1.0, domain.statement["interface.partition"].constant)

    def apply(x: Array, out: Array, rhs: Array = None) -> None:
        operator.apply(x, out, *(() if rhs is None else (RELAX, rhs)))
        vectors.combine(out, vectors.dots(x.astype(np.float64), [mean]) * (1 if rhs is None else -1), [source])

    iterations = []
    for k, u in enumerate(state.u):
        _require_balance(measures, k)
        rhs = block.zeros()
        system.right_side(state, k, rhs)
        u[...] = 0
        iterations.append(system.krylov.solve(apply, partial(apply, rhs=rhs), system.preconditioner, u, system.rtol))
        block.exchange_halo(u)
        closure = state.closure
        missing = amounts[k] - measures.amount_of(u, closure.ends(u, state.offsets[k]))
        u += neutral * (missing / measures.amount_of(neutral, closure.ends(neutral, None)))
    state.forget()
    return iterations


def _require_balance(measures: Measures, k: int) -> None:
    domain, time = measures.domain, measures.state.time

    def total(treat: Any) -> float:
        domain.fill_phases("source", time, domain.scratch, k)
        source = treat(domain.scratch)
        parts = [measures.over_wall(side, treat(domain.wall_law(side, time, k)[0])) for side in domain.sides]
        flux = measures.over_interface(treat(-domain.on_interface("interface.flux", time, k)))
        return measures.integral(source, source[measures.crossings.node]) + flux + sum(parts)

    net, gross = total(lambda values: values.copy()), total(abs)
    if abs(net) > IMBALANCE * gross:
        raise InputError(
            "walls: with no Dirichlet or Robin wall, a steady state needs the sources, the wall fluxes and the flux "
            f"jump to balance. They add {net:.3g} per unit time, of {gross:.3g} in all."
        )
