"""Melting and freezing, against similarity solutions and the balance of energy."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

import gpugfm as gfm

FRANK, NEUMANN = 1.56212393, 0.44198916


def frank(cells, dimension=2, until=2.0, **options):
    """A disc or sphere that grows into liquid at -0.5. Gives the errors in its radius and in u."""
    if dimension == 2:
        size, shape = FRANK, "exp1({0}^2 / 4)"
    else:
        size = brentq(
            lambda s: (
                s**3 / 2 * math.exp(s * s / 4) * (math.exp(-s * s / 4) / s - math.sqrt(math.pi) / 2 * erfc(s / 2)) - 0.5
            ),
            1,
            4,
        )
        shape = "(exp(-{0}^2 / 4) / {0} - sqrt(pi) / 2 * erfc({0} / 2))"
    radius = f"hypot({', '.join('xyz'[:dimension])})"
    liquid = f"-0.5 * (1 - {shape.format(f'({radius} / sqrt(t))')} / {shape.format(size)})"
    grid = gfm.Grid((-4,) * dimension, (4,) * dimension, cells)
    problem = gfm.Problem(
        grid,
        f"{radius} - {size}",
        gfm.Phase(),
        gfm.Phase(initial=liquid),
        None,
        gfm.Melting(0, 1),
        gfm.Dirichlet(liquid),
        start=1,
    )
    result = gfm.solve(problem, until, **options)
    x = grid.coordinates()
    r, front = np.sqrt(sum(axis**2 for axis in x)), size * math.sqrt(until)
    exact = problem._statement["outside.initial"].formula.evaluate(dict(zip("xyz", x, strict=False), t=until))[0]
    near = np.abs(r - front) < grid.spacing[0]
    return np.abs(result.phi - (r - front))[near].max() / front, np.abs(result.u - np.where(r < front, 0, exact)).max()


def neumann(cells, drift=0.0):
    """A plane front, carried along by a uniform flow."""
    x = f"(x - {drift} * (t - 0.1))"
    liquid = f"1 - erf({x} / (2 * sqrt(t))) / erf({NEUMANN})"
    solid = f"-0.5 * (1 - erfc({x} / (2 * sqrt(2 * t))) / erfc({NEUMANN} / sqrt(2)))"
    grid = gfm.Grid((0, 0), (2, 8 / cells), (cells, 4))
    walls = {"x_low": gfm.Dirichlet(liquid), "x_high": gfm.Dirichlet(solid), "y": gfm.Neumann()}
    phases = gfm.Phase(mu=2, initial=solid), gfm.Phase(initial=liquid)
    problem = gfm.Problem(
        grid, f"2 * {NEUMANN} * sqrt(0.1) - x", *phases, (drift, 0), gfm.Melting(0, 1), walls, start=0.1
    )
    result = gfm.solve(problem, 0.5)
    front, at = 2 * NEUMANN * math.sqrt(0.5) + 0.4 * drift, {"x": grid.coordinates()[0], "t": 0.5}
    inside, outside = (problem._statement[f"{name}.initial"].formula.evaluate(at)[0] for name in ("inside", "outside"))
    return abs(result.volume("outside") / grid.upper[1] / front - 1), np.abs(
        result.u - np.where(at["x"] > front, inside, outside)
    ).max()


def energy_error(cells):
    """Cold ice in warm water in an insulated box: the change of the total heat over the latent heat exchanged."""
    phases = gfm.Phase(rho=0.5, mu=2, initial=-0.3), gfm.Phase(initial=1)
    problem = gfm.Problem(
        gfm.Grid((0, 0), (1, 1), cells),
        "hypot(x - 0.47, y - 0.52) - 0.3",
        *phases,
        None,
        gfm.Melting(0, 4),
        gfm.Neumann(),
    )
    simulation = gfm.Simulation(problem)
    before, after = simulation.result(), simulation.run(0.1)
    latent = 4 * (before.volume("inside") - after.volume("inside"))
    return abs(after.amount() - before.amount() + latent) / latent


def seed_growth(factor, cells=40):
    """In liquid at -0.1, with a capillarity of 0.04, the critical radius is 0.4."""
    phase, radius = gfm.Phase(initial=-0.1), 0.4 * factor
    problem = gfm.Problem(
        gfm.Grid((-1, -1), (1, 1), cells),
        f"hypot(x, y) - {radius}",
        phase,
        phase,
        None,
        gfm.Melting(0, 1, 0.04),
        gfm.Dirichlet(-0.1),
    )
    return math.sqrt(gfm.solve(problem, 0.05).volume("inside") / math.pi) / radius - 1


@pytest.mark.parametrize("case", [frank, neumann, lambda cells: neumann(cells, drift=0.5)])
def test_the_front_and_u_are_second_order(case):
    coarse, fine = np.array(case(32)), np.array(case(64))
    assert np.all(np.log2(coarse / fine) > 1.7)
    assert fine[0] < 2e-3


@pytest.mark.slow
def test_a_sphere_grows_at_franks_rate():
    assert np.all(np.divide(frank(24, 3, 1.5), frank(48, 3, 1.5)) > 2**1.8)


def test_energy_is_kept_ever_better():
    coarse, fine = energy_error(24), energy_error(48)
    assert fine < min(coarse, 0.015)


def test_the_critical_radius_divides_growth_from_melting():
    assert seed_growth(0.95, 24) < -1e-4 and seed_growth(1.05, 24) > 1e-4


@pytest.mark.parametrize(
    ("level_set", "temperature", "cooling", "solid"),
    [("hypot(x, y) - 0.3", 1, 0, 0), ("min(hypot(x - 0.3, y), hypot(x + 0.3, y)) - 0.25", 0, 5, 4)],
    ids=["melts away", "merges and fills the box"],
)
def test_fronts_vanish_merge_and_reach_walls(level_set, temperature, cooling, solid):
    grid, law = gfm.Grid((-1, -1), (1, 1), 20), gfm.Melting(0, 1)
    result = gfm.solve(
        gfm.Problem(
            grid, level_set, gfm.Phase(source=-cooling), gfm.Phase(initial=temperature), None, law, gfm.Neumann()
        ),
        3,
    )
    assert result.volume("inside") == pytest.approx(solid, abs=1e-9)
    assert -3 * cooling <= result.u.min() and result.u.max() <= temperature


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_seed_in_equilibrium_rests_against_the_walls(dimension):
    temperature, grid = -0.1 * (dimension - 1), gfm.Grid((0,) * dimension, (0.7,) * dimension, 14)
    phase, shape = gfm.Phase(initial=temperature), f"hypot({', '.join('xyz'[:dimension])}) - 0.4"
    simulation = gfm.Simulation(gfm.Problem(grid, shape, phase, phase, None, gfm.Melting(0, 1, 0.04), gfm.Neumann()))
    for _ in range(80):
        simulation.step()
    assert np.abs(simulation.result().u - temperature).max() < 1e-3


@pytest.mark.parametrize("cells", [24, 48])
def test_seeds_that_meet_each_other_and_a_wall_stay_solid(cells):
    phase, shape = gfm.Phase(initial=-0.5), "min(hypot(x - 0.3, y - 0.1), hypot(x - 0.72, y - 0.2)) - 0.2"
    problem = gfm.Problem(
        gfm.Grid((0, 0), (1, 1), cells), shape, phase, phase, None, gfm.Melting(0, 1, 0.005), gfm.Neumann()
    )
    simulation = gfm.Simulation(problem)

    def stays_between_the_start_and_the_warmest_front(simulation):
        u = simulation.result().u
        assert u.min() >= -0.5 - 1e-12 and u.max() <= 0.005 * cells + 1e-12

    before, after = simulation.result(), simulation.run(0.1, callback=stays_between_the_start_and_the_warmest_front)
    frozen = after.volume("inside") - before.volume("inside")
    assert 0.1 < frozen < 0.5  # at most what the cold can freeze
    assert (after.phi[before.phi < -0.1] < 0).all()


@pytest.mark.parametrize(
    ("cells", "wall", "capillarity", "until"),
    [
        ((25, 12), gfm.Neumann(), 1e-3, 0.2),
        ((20, 20), gfm.Neumann(), 0, 0.2),
        ((40, 40), gfm.Dirichlet(0.05), 0, 0.1),
        ((14, 13, 12), gfm.Neumann(), 0, 0.1),
        ((25, 25, 12), gfm.Neumann(), 1e-3, 0.16),
    ],
)
def test_rounding_does_not_steer_a_front(cells, wall, capillarity, until):
    """A seed starts from two uniform temperatures, where every flux is rounding, and grows towards a wall."""
    dimension = len(cells)
    grid = gfm.Grid((-1, -1.1, -0.9)[-dimension:], (1.2, 1, 1)[-dimension:], cells)
    distance = "hypot(x + 0.046, y + 0.2)" if dimension == 2 else "hypot(x - 0.027, y + 0.046, z + 0.2)"

    def solve(radius):
        seed, law = f"{distance} - {radius} + 0.07 * sin(4 * x + 3 * y)", gfm.Melting(0, 1, capillarity, 0.03, 0.2)
        problem = gfm.Problem(grid, seed, gfm.Phase(), gfm.Phase(initial=-0.5), interface=law, walls=wall)
        return gfm.solve(problem, until, dt=0.02, solver=gfm.Gmres(1e-12)).u

    np.testing.assert_allclose(solve(0.5), solve(0.5 + 1e-13), rtol=0, atol=1e-7)
