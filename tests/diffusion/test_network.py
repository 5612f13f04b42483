"""Finite volumes, where the grid does not resolve the interface."""

import numpy as np
import pytest
import scipy.sparse.linalg
from known import HOT_AND_COLD, pores, rayleigh, simple, unit_box

import gpugfm as gfm
from gpugfm.levelset import resolution


@pytest.fixture
def finite_volumes(monkeypatch):
    """For any interface."""
    monkeypatch.setattr("gpugfm.levelset.geometry.tolerated_share", lambda problem: resolution.ALWAYS)


def conduct(level_set, cells, inside, outside=1, dimension=2, **options):
    phases = gfm.Phase(mu=inside), gfm.Phase(mu=outside)
    return gfm.solve_steady(gfm.Problem(unit_box(cells, dimension), level_set, *phases, walls=HOT_AND_COLD), **options)


def assert_sound(result):
    assert np.abs(result.u - 0.5).max() < 0.5 + 1e-7 and result.iterations[0] <= 30
    assert result.wall_flux("x_low") == pytest.approx(-result.wall_flux("x_high"), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_random_images_keep_to_the_range_and_balance_their_fluxes(seed):
    random, (cells, dimension) = np.random.default_rng(seed), ((48, 2), (24, 3))[seed % 2]
    voxels = pores((cells,) * dimension, random.uniform(1, 3), random.uniform(0.15, 0.6), seed)
    outside = (0, 1e-6, 0.1, 1e3, 1e6)[seed % 5]
    assert_sound(conduct(gfm.Image(voxels, 0.5, smooth=seed < 12), cells, 1, outside, dimension))


@pytest.mark.parametrize("mu", [0, 1e-6, 10, 1e6])
def test_overlapping_spheres_do_too(mu):
    assert_sound(conduct(gfm.Spheres(np.random.default_rng(0).random((64, 3)), 0.12), 32, mu, dimension=3))


def test_second_order_rows_that_prove_unsound_give_way():
    """The two discs touch, at too few nodes for that to be foreseen."""
    result = conduct("min(hypot(x - 0.21, y - 0.47), hypot(x - 0.7, y - 0.6)) - 0.255", 64, 50)
    assert result._tolerated == resolution.ALWAYS
    assert_sound(result)


@pytest.mark.parametrize(("mu", "error"), [(0, 1.5e-3), (1e-6, 1.5e-3), (10, 1.5e-3), (1e6, 5e-4)])
def test_they_are_close_on_cylinders(mu, error, finite_volumes):
    """A staircase of faces would be 3% off where the cylinders insulate."""
    result = conduct("hypot(x - 0.5, y - 0.5) - sqrt(0.4 / pi)", 64, mu)
    assert result.wall_flux("x_high") == pytest.approx(rayleigh(0.4, mu), rel=error)


@pytest.mark.parametrize("dimension", [2, 3])
def test_they_are_exact_on_layers_with_any_law(dimension, finite_volumes):
    """The flux is q inside and q + g outside, and u(1) = 1."""
    a, g, value, partition, resistance = 0.43, 0.3, 0.2, 2.5, 0.1
    phases, law = (gfm.Phase(mu=4), gfm.Phase(mu=0.5)), gfm.Jump(g, value, partition, resistance)
    result = gfm.solve_steady(gfm.Problem(unit_box(8, dimension), f"x - {a}", *phases, None, law, HOT_AND_COLD))
    q = (1 - value - g * (resistance / 2 + (1 - a) / 0.5)) / (a / 4 / partition + resistance + (1 - a) / 0.5)
    found = -result.wall_flux("x_low"), result.interface_flux("inside"), result.interface_flux("outside")
    np.testing.assert_allclose([*found, result.wall_flux("x_high")], [q, q, q + g, q + g], rtol=1e-8)
    along = conduct("y - 0.43", 8, 4, 0.5, dimension)
    assert along.wall_flux("x_high") == pytest.approx(4 * 0.43 + 0.5 * 0.57, rel=1e-8)
    assert along.volume("inside") == pytest.approx(0.43, rel=1e-12)


def test_the_walls_carry_off_the_sources_whatever_their_kinds():
    walls = {
        "x_low": gfm.Dirichlet("y"),
        "y_low": gfm.Dirichlet(0),
        "x_high": gfm.Robin(3, 1),
        "y_high": gfm.Neumann("x"),
    }
    phases, image = (
        (gfm.Phase(mu=100, source=2), gfm.Phase(source=-1, decay=3)),
        gfm.Image(pores((32, 32), 1, 0.4), 0.5),
    )
    result = gfm.solve_steady(gfm.Problem(unit_box(32), image, *phases, None, gfm.Jump(flux=0.2), walls))
    gains = 2 * result.volume("inside") - result.volume("outside") - 3 * result.amount("outside")
    assert result.wall_flux("all") == pytest.approx(0.2 * result.interface_area() - gains, rel=1e-7)
    assert result.volume("inside") + result.volume("outside") == pytest.approx(1, rel=1e-12)


def test_a_closed_box_keeps_its_amount_and_reaches_the_partition():
    image, phases = gfm.Image(pores((32, 32), 1.5, 0.5), 0.5), (gfm.Phase(mu=1e3, initial=1), gfm.Phase(rho=2))
    problem = gfm.Problem(unit_box(32), image, *phases, None, gfm.Jump(partition=3), gfm.Neumann())
    start = gfm.Simulation(problem).result()
    level = start.amount() / (3 * start.volume("inside") + 2 * start.volume("outside"))
    for result in (gfm.solve(problem, 1), gfm.solve_steady(problem)):
        np.testing.assert_allclose(result.u, np.where(result.phi > 0, level, 3 * level), rtol=1e-4)


@pytest.mark.parametrize("preconditioner", ["multigrid", "ilu", "jacobi"])
def test_the_matrix_is_the_one_solved(preconditioner):
    """One short step of BDF1 from u = 0, with a partition: matrix u is each node's volume times the source."""
    phases, image = (
        (gfm.Phase(mu=50, source=1), gfm.Phase(source=1)),
        gfm.Image(pores((12, 12), 1, 0.5), 0.5, smooth=False),
    )
    problem = simple(level_set=image, inside=phases[0], outside=phases[1], interface=gfm.Jump(partition=3))
    simulation = gfm.Simulation(
        problem, scheme="sl-gfm", backend="cpu", dt=0.1, solver=gfm.Gmres(1e-12, preconditioner)
    )
    simulation.step()
    direct = scipy.sparse.linalg.spsolve(simulation.matrix(), np.pad(np.ones((11, 11)), 1).ravel())
    np.testing.assert_allclose(simulation.result().u.ravel(), direct, rtol=2e-3)


def test_pores_drift_with_their_solute(tmp_path):
    image, phases = gfm.Image(pores((48, 48), 2, 0.4), 0.5), (gfm.Phase(initial=1), gfm.Phase(mu=1e-9))
    problem = gfm.Problem(unit_box(48), image, *phases, (1, 0.5), walls=gfm.Periodic())
    simulation = gfm.Simulation(problem)
    simulation.run(0.05)
    simulation.save(tmp_path / "run.h5")
    result = simulation.run(0.1)
    assert result.amount("inside") / result.volume("inside") > 0.99 and np.abs(result.u - 0.5).max() <= 0.5
    np.testing.assert_array_equal(gfm.Simulation.load(tmp_path / "run.h5").run(0.1).u, result.u)
