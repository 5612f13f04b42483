"""GMRES, its preconditioners, the matrix, and the time loop."""

import tracemalloc

import numpy as np
import pytest
import scenarios
import scipy.sparse.linalg
from manufactured import load

import gpugfm as gfm
from gpugfm.linalg.operator import compress

TIGHT = gfm.Gmres(1e-8)


def inclusions(cells, dimension, count, contrast):
    """A steady problem with one ball, or with 64 on a jittered lattice."""
    across = round(count ** (1 / dimension))
    centres = np.indices((across,) * dimension).reshape(dimension, -1).T + np.random.default_rng(0).uniform(
        0.4, 0.6, (count, dimension)
    )
    grid = gfm.Grid((0,) * dimension, (1,) * dimension, cells)
    return gfm.Problem(
        grid, gfm.Spheres(centres / across, 0.3 / across), gfm.Phase(mu=contrast), gfm.Phase(), walls=gfm.Dirichlet("x")
    )


def simple(**changes):
    given = {
        "grid": gfm.Grid((0, 0), (1, 1), 12),
        "level_set": "hypot(x - 0.5, y - 0.5) - 0.3",
        "inside": gfm.Phase(mu=5, source=1),
    }
    return gfm.Problem(**given | {"outside": gfm.Phase()} | changes)


@pytest.mark.parametrize(("cells", "dimension"), [(127, 2), (48, 3)])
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
    assert gfm.solve_steady(simple(grid=grid, walls=walls), solver=TIGHT).iterations[0] <= 15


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
    simulation = gfm.Simulation(problem, scheme="sl-gfm", dt=0.1, solver=gfm.Gmres(1e-12, preconditioner, restart))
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
    block, counted = simulation._domain.free, []
    matrix = compress(block, *simulation._system.operator.triplets(scaled=True), block.size)[block.nodes()][
        :, block.nodes()
    ]
    scipy.sparse.linalg.gmres(
        matrix,
        simulation._arrival.history[0, block.nodes()],
        rtol=1e-6,
        restart=200,
        callback=counted.append,
        callback_type="pr_norm",
    )
    assert simulation.result().iterations == [len(counted)]


def test_ilu_matches_the_matrix_on_its_pattern():
    simulation = gfm.Simulation(scenarios.scenario("coupled", 3)[0], dt=0.1, solver=gfm.Gmres(preconditioner="ilu"))
    simulation.step()
    block, (starts, columns, _, _, values) = simulation._domain.free, simulation._system.preconditioner._factors
    free = np.ix_(block.nodes(), block.nodes())
    factors = scipy.sparse.csr_matrix((values, columns, starts), (block.size,) * 2).toarray()[free]
    matrix = compress(block, *simulation._system.operator.triplets(scaled=True), block.size).toarray()[free]
    product = (np.tril(factors, -1) + np.eye(block.count)) @ np.triu(factors)
    np.testing.assert_allclose(product[matrix != 0], matrix[matrix != 0], atol=1e-12)


def test_a_solve_that_does_not_converge_says_what_to_try():
    with pytest.raises(gfm.SolverError, match=r"step 1, t = 0.025.*Try.*multigrid"):
        gfm.solve(simple(), 1, dt=0.1, solver=gfm.Gmres(1e-10, "none", max_iterations=2))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"inside": gfm.Phase(source="sqrt(0.25 - t)")}, "inside.source"),
        ({"walls": gfm.Dirichlet("log(0.25 - t)")}, "walls.all.value"),
        ({"velocity": ("0.1 * sqrt(0.25 - t)", 0)}, "velocity"),
    ],
)
def test_a_value_that_is_not_finite_is_named_and_nothing_is_lost(changes, key):
    simulation = gfm.Simulation(simple(**{"velocity": (0.1, 0)} | changes), dt=0.1)
    before = simulation.run(0.2)
    with pytest.raises(gfm.SolverError, match=f"step 3, t = 0.3.*{key}"):
        simulation.run(1)
    after = simulation.result()
    assert after.time == 0.2 and np.array_equal(after.u, before.u) and np.array_equal(after.phi, before.phi)
    assert np.isfinite(simulation.run(0.24).u).all()


@pytest.mark.parametrize(
    ("until", "dt", "every", "steps"),
    [(1, 0.1, None, 10), (1.0001, 0.1, None, 11), (0.03, 0.1, None, 1), (1, 0.1, 0.333, 12), (1, None, 0.25, None)],
)
def test_a_run_ends_exactly_and_without_a_sliver(until, dt, every, steps):
    times = [0.0]
    result = gfm.solve(simple(), until, dt=dt, every=every, callback=lambda run: times.append(run.time))
    lengths = np.diff(times)
    assert result.time == until and result.steps == (steps or len(lengths))
    assert np.all(lengths[1:] > 0.45 * lengths[:-1])


@pytest.mark.parametrize(("dimension", "cells"), [(2, (90, 61)), (3, (37, 30, 24))])
@pytest.mark.parametrize("walls", [gfm.Dirichlet(0), gfm.Periodic()])
def test_multigrid_updated_about_the_interface_equals_one_built_afresh(dimension, cells, walls):
    radius = "hypot(x - 0.8, y - 0.4, z - 0.5)" if dimension == 3 else "hypot(x - 0.8, y - 0.4)"
    grid, flow = gfm.Grid((0,) * dimension, (1,) * dimension, cells), (1.0, 0.5, -0.4)[:dimension]
    problem = gfm.Problem(grid, f"{radius} - 0.12", gfm.Phase(mu=30, initial=1), gfm.Phase(), flow, walls=walls)
    simulation = gfm.Simulation(problem, backend="cpu", dt=0.03)
    simulation.run(0.12)
    system, block = simulation._system, simulation._domain.block
    residual, answers = block.zeros(), block.zeros(2, dtype=np.float32)
    simulation._domain.free.view(residual)[...] = 1
    for answer in answers:
        system.preconditioner(1.0, residual, answer)
        del system.preconditioner
        system._prepared = None
        system.prepare()
    assert answers.any()
    np.testing.assert_allclose(*answers, rtol=1e-5)


def test_nothing_is_rebuilt_while_the_interface_rests():
    simulation = gfm.Simulation(simple(), dt=0.01)
    simulation.run(0.03)
    operator = simulation._system.operator
    simulation.run(0.3)
    assert simulation._system.operator is operator


def test_a_step_allocates_no_field_and_memory_stays_flat():
    grid = gfm.Grid((0, 0), (8, 8), 700)
    simulation = gfm.Simulation(
        simple(grid=grid, level_set="hypot(x - 4, y - 4) - 0.1", velocity=("y", "u")), backend="cpu", dt=1e-4
    )
    simulation.run(4e-4)
    tracemalloc.start()
    simulation.run(4e-4)
    tracemalloc.reset_peak()
    for _ in range(3):
        simulation.step()
    now, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert max(now, peak) < 4 * 701**2
