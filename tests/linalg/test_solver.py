"""GMRES, its preconditioners and the matrix."""

import numpy as np
import pytest
import scenarios
import scipy.sparse.linalg
from known import inclusions, simple
from manufactured import load

import gpugfm as gfm
from gpugfm.linalg.operator import compress

TIGHT = gfm.Gmres(1e-8)


@pytest.mark.parametrize(("cells", "dimension"), [(127, 2), pytest.param(48, 3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("count", "contrast"), [(1, 1e6), (1, 1e-6), (64, 1e3), (64, 1e-3)])
def test_multigrid_survives_contrast(cells, dimension, count, contrast):
    assert gfm.solve_steady(inclusions(cells, dimension, count, contrast), solver=TIGHT).iterations[0] <= 15


@pytest.mark.parametrize("cells", [(97, 101), (256, 16), (3, 300), (2, 2), (31, 7, 53)], ids=str)
@pytest.mark.parametrize(
    "walls",
    [gfm.Dirichlet(0), {"y": gfm.Periodic()}, {"all": gfm.Neumann(), "x_low": gfm.Robin(2, 1)}],
    ids=["fixed", "periodic", "flux"],
)
def test_multigrid_takes_any_box(cells, walls):
    grid = gfm.Grid((0,) * len(cells), (1,) * len(cells), cells)
    result = gfm.solve_steady(simple(grid=grid, walls=walls), solver=TIGHT)
    assert result.iterations[0] <= (15 if min(cells) > 7 else 20)  # the thin boxes do not resolve the interface


@pytest.mark.parametrize(
    "law",
    [gfm.Jump(partition=1e3), gfm.Jump(partition=1e-3), gfm.Jump(resistance=1e-3), gfm.Jump(resistance=100)],
    ids=str,
)
def test_multigrid_takes_any_law(law):
    assert gfm.solve_steady(simple(grid=gfm.Grid((0, 0), (1, 1), 100), interface=law), solver=TIGHT).iterations[0] <= 20


def test_multigrid_needs_few_iterations_in_time():
    case = load("nonlinear-sphere", 40)
    assert max(gfm.solve(case.problem, 0.06, dt=0.02, solver=TIGHT).iterations) <= 8


@pytest.mark.parametrize("preconditioner", ["multigrid", "ilu", "jacobi", "none"])
@pytest.mark.parametrize("restart", [5, 30])
def test_gmres_finds_the_direct_solution_of_the_matrix(preconditioner, restart):
    """From zero, the first step of the paper's scheme solves matrix u = source."""
    phases = gfm.Phase(mu=5, source=1), gfm.Phase(source=1)
    problem = simple(inside=phases[0], outside=phases[1], walls={"y": gfm.Periodic(), "x_high": gfm.Neumann()})
    simulation = gfm.Simulation(
        problem, scheme="sl-gfm", backend="cpu", dt=0.1, solver=gfm.Gmres(1e-12, preconditioner, restart)
    )
    simulation.step()
    matrix, source = simulation.matrix(), np.ones((13, 13))
    source[0] = source[:, -1] = 0
    assert matrix.format == "csr" and matrix.has_canonical_format and abs(matrix - matrix.T).max() > 1
    np.testing.assert_allclose(
        simulation.result().u.ravel(), scipy.sparse.linalg.spsolve(matrix, source.ravel()), atol=1e-11
    )


def test_iteration_counts_are_scipys():
    simulation = gfm.Simulation(
        simple(outside=gfm.Phase(source=1)), scheme="sl-gfm", dt=0.1, solver=gfm.Gmres(1e-6, "none", 200)
    )
    simulation.step()
    system, counted = simulation._stepper.scalar.system, []
    block = system.equation.free
    matrix = compress(block, *system.operator.triplets(scaled=True), block.size)[block.nodes()][:, block.nodes()]
    rhs = system.unit_source()[block.nodes()]
    scipy.sparse.linalg.gmres(matrix, rhs, rtol=1e-6, restart=200, callback=counted.append, callback_type="pr_norm")
    assert simulation.result().iterations == [len(counted)]


def test_ilu_matches_the_matrix_on_its_pattern():
    simulation = gfm.Simulation(scenarios.scenario("coupled", 3)[0], dt=0.1, solver=gfm.Gmres(preconditioner="ilu"))
    simulation.step()
    system = simulation._stepper.scalar.system
    block, (starts, columns, _, _, values) = (
        simulation._stepper.scalar.equation.free,
        system.equation.solver.prepare(system.operator)[1].factors,
    )
    free = np.ix_(block.nodes(), block.nodes())
    factors = scipy.sparse.csr_matrix((values, columns, starts), (block.size,) * 2).toarray()[free]
    matrix = compress(block, *system.operator.triplets(scaled=True), block.size).toarray()[free]
    product = (np.tril(factors, -1) + np.eye(block.count)) @ np.triu(factors)
    np.testing.assert_allclose(product[matrix != 0], matrix[matrix != 0], atol=1e-12)


@pytest.mark.parametrize(("dimension", "cells"), [(2, (90, 61)), (3, (37, 30, 24))])
@pytest.mark.parametrize("walls", [gfm.Dirichlet(0), gfm.Periodic()])
def test_multigrid_updated_about_the_interface_equals_one_built_afresh(dimension, cells, walls):
    radius = "hypot(x - 0.8, y - 0.4, z - 0.5)" if dimension == 3 else "hypot(x - 0.8, y - 0.4)"
    grid, flow = gfm.Grid((0,) * dimension, (1,) * dimension, cells), (1.0, 0.5, -0.4)[:dimension]
    problem = gfm.Problem(grid, f"{radius} - 0.12", gfm.Phase(mu=30, initial=1), gfm.Phase(), flow, walls=walls)
    simulation = gfm.Simulation(problem, backend="cpu", dt=0.03)
    simulation.run(0.12)
    system, block = simulation._stepper.scalar.system, simulation._stepper.block
    residual, answers = block.zeros(), block.zeros(2, dtype=np.float32)
    system.equation.free.view(residual)[...] = 1
    for answer in answers:
        system.equation.solver.prepare(system.operator)[1](1.0, residual, answer)
        system.abandon()
    assert answers.any()
    np.testing.assert_allclose(*answers, rtol=1e-5)
