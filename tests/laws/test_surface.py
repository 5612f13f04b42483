"""Insulators, and problems with one side."""

import numpy as np
import pytest
from known import HOT_AND_COLD, pores, rayleigh, unit_box
from manufactured import SURFACES, case_text, one_sided_text, order

import gpugfm as gfm

DISC = "hypot(x - 0.5, y - 0.5) - 0.3"


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize(("solved", "motion"), [("inside", "steady"), ("inside", "prescribed"), ("outside", "moving")])
def test_one_side_is_second_order(solved, surface, motion):
    assert order(one_sided_text(solved, surface, motion), (24, 48, 96)) > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("surface", SURFACES)
def test_in_3d_too(surface):
    assert order(one_sided_text("inside", surface, "steady", 3), (16, 32)) > 1.8


@pytest.mark.parametrize("phase", ["inside", pytest.param("outside", marks=pytest.mark.slow)])
def test_a_moving_insulator_is_second_order(phase):
    assert order(case_text(**{phase: "mu = 0"}, continuous=False)) > 1.7


def test_insulating_cylinders():
    shape, phases = "hypot(x - 0.5, y - 0.5) - sqrt(0.4 / pi)", (gfm.Phase(mu=0, initial=7), gfm.Phase())
    result = gfm.solve_steady(gfm.Problem(unit_box(64), shape, *phases, walls=HOT_AND_COLD))
    assert result.wall_flux("x_high") == pytest.approx(rayleigh(0.4, 0), rel=2e-4)
    np.testing.assert_allclose(result.u[result.phi < 0], 7)


@pytest.mark.parametrize("rough", [False, True])
def test_n_leaves_the_solved_side_and_the_other_has_no_u(rough, tmp_path):
    shape = gfm.Image(~pores((32, 32), 1, 0.85), 0.5) if rough else DISC
    problem = gfm.Problem(unit_box(32), shape, None, gfm.Phase(), None, gfm.Neumann(2), gfm.Dirichlet(300))
    result = gfm.solve_steady(problem)
    assert np.array_equal(np.isnan(result.u), result.phi <= 0) and np.nanmin(result.u) >= 300
    assert result.interface_flux() == pytest.approx(2 * result.interface_area())
    assert result.wall_flux("all") == pytest.approx(-result.interface_flux(), rel=1e-7 if rough else 5e-3)
    assert result.amount("inside") == 0 and 300 < result.amount() / result.volume("outside") < 301
    assert np.isnan(result.at(np.argwhere(result.phi == result.phi.min())[0] / 32))
    result.plot(tmp_path / "u.png")


@pytest.mark.parametrize("surface", [gfm.Dirichlet(1), gfm.Robin(5, 1)], ids=str)
def test_pores_take_the_surfaces_value(surface):
    problem = gfm.Problem(
        unit_box(32), gfm.Image(pores((32, 32), 1, 0.3), 0.5), gfm.Phase(), None, None, surface, gfm.Neumann()
    )
    for result in (gfm.solve_steady(problem), gfm.solve(problem, 1)):
        np.testing.assert_allclose(result.u[result.phi <= 0], 1, atol=1e-4)


def test_a_one_sided_run_conserves_and_resumes(tmp_path):
    problem = gfm.Problem(unit_box(32), DISC, gfm.Phase(initial="x"), None, (0.3, 0.1), gfm.Neumann(1))
    simulation = gfm.Simulation(problem, conserve=True)
    start = simulation.result()
    simulation.run(0.1, out=tmp_path)
    resumed = gfm.Simulation.load(tmp_path / "checkpoint.h5").run(0.2)
    np.testing.assert_array_equal(simulation.run(0.2).u, resumed.u)
    assert resumed.amount() - start.amount() == pytest.approx(0.2 * 0.6 * np.pi, rel=1e-3)


@pytest.mark.parametrize("radius", [0.16, 0.04])
def test_a_pore_that_touches_no_wall_keeps_its_amount(radius):
    """One has a source that balances, so that its u is not uniform."""
    shape = f"min(hypot(x - 0.25, y - 0.75), hypot(x - 0.75, y - 0.75), y + {radius} - 0.3) - {radius}"
    pore = gfm.Phase(initial="10 * x", source="where(x > 0.5, y > 0.5, 0) * (x - 0.75)")
    result = gfm.solve_steady(gfm.Problem(unit_box(48), shape, pore, gfm.Phase(mu=0), walls=HOT_AND_COLD))
    np.testing.assert_allclose(result.u[[12, 36, 24], [36, 36, 3]], [2.5, 7.5, 0.5], atol=1e-3)
    assert result.u[37, 36] - result.u[35, 36] == pytest.approx(3 * radius**2 / 8 / 24, rel=0.2)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((None, None), "nothing to solve"),
        ((None, gfm.Phase()), "Dirichlet or Neumann or Robin"),
        ((gfm.Phase(), gfm.Phase(), None, gfm.Neumann()), "inside=None"),
        ((gfm.Phase(mu=0, source=1), gfm.Phase()), "no steady state"),
        ((gfm.Phase(source=1), gfm.Phase(mu=0)), "balance"),
        ((gfm.Phase(mu=0), gfm.Phase(), None, gfm.Melting(0, 1)), "positive with Melting"),
        ((gfm.Phase(mu="max(x - 0.5, 0)"), gfm.Phase()), "give the number 0"),
    ],
)
def test_what_cannot_be_solved_is_named(parts, message):
    with pytest.raises(gfm.InputError, match=message):
        gfm.solve_steady(gfm.Problem(unit_box(16), DISC, *parts))
