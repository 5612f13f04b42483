"""A hot body in a cold fluid. A source that varies in space, however small, takes the clamp out of force."""

import numpy as np
import pytest

import gpugfm as gfm

NO_CLAMP = "1e-30 * x"


def box(cells, dimension=2):
    return gfm.Grid((-1,) * dimension, (1,) * dimension, cells)


def random_body(random, dimension):
    places = [f"({axis} - {random.uniform(-0.1, 0.1)})" for axis in "xyz"[:dimension]]
    norm = f"hypot({', '.join(places)})" if random.random() < 0.5 else f"max({', '.join('abs' + p for p in places)})"
    return f"{norm} - {random.uniform(0.3, 0.45)}"


@pytest.mark.parametrize("seed", range(8))
def test_u_stays_in_range_without_the_clamp(seed):
    random, dimension = np.random.default_rng(seed), 2 + (seed == 0)
    contrast = [{"mu": 1e-6}, {"mu": 1e6}, {"rho": 1e4}, {"rho": 1e-4}][seed % 4]
    phases = gfm.Phase(**contrast, initial=1, source=NO_CLAMP), gfm.Phase()
    flow, grid = tuple(random.uniform(-1, 1, dimension)), box(32 if dimension == 2 else 16, dimension)
    problem = gfm.Problem(grid, random_body(random, dimension), *phases, flow, walls=gfm.Dirichlet(0))
    simulation = gfm.Simulation(problem, dt=1 / 32)
    assert max(np.abs(simulation.run(k / 32).u - 0.5).max() for k in range(1, 9)) < 0.502


def test_a_poor_conductor_leaves_through_a_cold_wall_within_range():
    phases = gfm.Phase(mu=1e-6, initial=1, source=NO_CLAMP), gfm.Phase()
    problem = gfm.Problem(box(32), "hypot(x - 0.8, y) - 0.4", *phases, (1, 0.5), walls=gfm.Dirichlet(0))
    simulation = gfm.Simulation(problem, dt=1 / 32)
    assert max(simulation.run(k / 32).u.max() for k in range(1, 13)) < 1.002


@pytest.mark.parametrize("seed", range(3))
def test_moving_is_the_same_as_resting(seed):
    random = np.random.default_rng(seed)
    body, flow = random_body(random, 2), tuple(random.uniform(0.3, 1, 2))
    phases = gfm.Phase(mu=[1e-9, 1e-2, 1e4][seed], initial=1, source=NO_CLAMP), gfm.Phase(mu=[1e-9, 1e-2, 1][seed])
    results = (gfm.solve(gfm.Problem(box(48), body, *phases, v, walls=gfm.Periodic()), 0.2) for v in (None, flow))
    resting, moving = (result.amount("inside") / result.volume("inside") for result in results)
    assert moving == pytest.approx(resting, abs=0.015)


def test_a_drifting_air_bubble_makes_no_heat():
    phases = gfm.Phase(rho=3e-4, mu=4e-5, initial=1), gfm.Phase(mu=1e-3)
    problem = gfm.Problem(box(64), "hypot(x - 0.013, y - 0.021) - 0.4", *phases, (1, 0.5), walls=gfm.Periodic())
    assert gfm.solve(problem, 2).amount() == pytest.approx(3e-4 * np.pi * 0.16, rel=0.1)


def test_nor_does_it_in_3d():
    phases = gfm.Phase(rho=3e-4, mu=4e-5, initial=1), gfm.Phase(mu=1e-3)
    grid = gfm.Grid((-0.5,) * 3, (0.5,) * 3, 32)
    problem = gfm.Problem(grid, "hypot(x - 0.013, y - 0.021, z) - 0.3", *phases, (1, 0.5, 0.2), walls=gfm.Periodic())
    assert gfm.solve(problem, 1).amount() == pytest.approx(3e-4 * np.pi * 0.036, rel=0.12)


def test_the_default_tolerance_holds_in_a_good_conductor():
    phases = gfm.Phase(mu=1e6, initial=301, source=NO_CLAMP), gfm.Phase(initial=300)
    problem = gfm.Problem(box(32), "hypot(x, y) - 0.5", *phases, (1, 0.5), walls=gfm.Dirichlet(300))
    default, tight = (gfm.solve(problem, 0.125, dt=1 / 32, solver=gfm.Gmres(rtol)) for rtol in (None, 1e-12))
    assert np.abs(default.u - tight.u).max() < 1e-3


def test_a_wall_that_warms_up_widens_the_range():
    phases, walls = (gfm.Phase(), gfm.Phase()), gfm.Dirichlet("min(10 * t, 1)")
    np.testing.assert_allclose(gfm.solve(gfm.Problem(box(16), "x", *phases, walls=walls), 3).u, 1, atol=1e-3)


@pytest.mark.parametrize("mu", [1e-6, 1e-2, 1e2])
def test_a_sheet_thinner_than_a_cell_stays_in_range(mu):
    phases = gfm.Phase(mu=mu, initial=1, source=NO_CLAMP), gfm.Phase()
    problem = gfm.Problem(box(32), "abs(y - 0.3 * x) - 0.02", *phases, (1, 0.5), walls=gfm.Dirichlet(0))
    simulation = gfm.Simulation(problem, dt=1 / 32)
    assert max(np.abs(simulation.run(k / 32).u - 0.5).max() for k in range(1, 7)) < 0.501


def test_a_turned_cube_stays_in_range():
    phases = gfm.Phase(mu=0.01, initial=1, source=NO_CLAMP), gfm.Phase()
    cube = "max(abs(x + 0.3 * y), abs(y - 0.3 * x), abs(z)) - 0.43"
    simulation = gfm.Simulation(gfm.Problem(box(20, 3), cube, *phases, (1, 0.5, 0.2)), dt=1 / 32)
    assert max(np.abs(simulation.run(k / 32).u - 0.5).max() for k in range(1, 4)) < 0.505


@pytest.mark.parametrize("dt", [0.25, 1.0])
def test_a_body_behind_a_resistance_does_not_pass_the_end_of_its_decay(dt):
    """A good conductor follows Newton's law of cooling, with a time of resistance * radius / 2."""
    phases, law = (gfm.Phase(mu=1e3, initial=1, source=NO_CLAMP), gfm.Phase(mu=1e3)), gfm.Jump(resistance=1)
    problem = gfm.Problem(box(32), "hypot(x, y) - 0.5", *phases, interface=law, walls=gfm.Dirichlet(0))
    simulation, times = gfm.Simulation(problem, dt=dt), dt * np.arange(1, 7)
    np.testing.assert_allclose([simulation.run(t).u[16, 16] for t in times], np.exp(-4 * times), atol=0.02)
