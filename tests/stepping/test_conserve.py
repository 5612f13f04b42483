"""The amount follows its balance."""

import pytest
from fronts import energy_error
from sharp import drop

import gpugfm as gfm


def test_a_drop_keeps_its_solute():
    assert abs(drop((1, 1), conserve=False)[0]) < 0.02
    drift, inside = drop((1, 1), conserve=True)
    assert abs(drift) < 1e-10
    assert inside == pytest.approx(drop(None, conserve=True)[1], rel=0.01)


@pytest.mark.parametrize(("scheme", "source"), [("cubic", 1), ("sl-gfm", 0)])
def test_the_amount_follows_its_sources_in_a_closed_vortex(scheme, source):
    """The paper's two sides place a crossing differently, so only cubic integrates a source to rounding."""
    phases = (
        gfm.Phase(rho=3, mu=0.01, initial=1, source=f"{source} * 2 * t"),
        gfm.Phase(mu=0.05, source=f"{source} * 2 * t"),
    )
    flow = ("-sin(pi * x)^2 * sin(2 * pi * y)", "sin(pi * y)^2 * sin(2 * pi * x)")
    walls = {"all": gfm.Neumann(), "x_low": gfm.Neumann(0.1)}
    simulation = gfm.Simulation(
        gfm.Problem(gfm.Grid((0, 0), (1, 1), 32), "hypot(x - 0.5, y - 0.7) - 0.17", *phases, flow, walls=walls),
        conserve=True,
        scheme=scheme,
    )
    start = simulation.result().amount()
    assert simulation.run(0.3).amount() == pytest.approx(start + source * 0.3**2 + 0.1 * 0.3, rel=1e-10)


def test_the_latent_heat_comes_out_of_the_amount():
    assert energy_error(24, conserve=True) < 0.015


def test_a_heavy_drop_keeps_its_volume():
    flow = ("-sin(pi * x)^2 * sin(2 * pi * y)", "sin(pi * y)^2 * sin(2 * pi * x)")
    phases, grid = (gfm.Phase(rho=5, mu=0.05, initial=1), gfm.Phase(mu=0.05)), gfm.Grid((0, 0), (1, 1), 32)
    problem = gfm.Problem(grid, "hypot(x - 0.5, y - 0.7) - 0.17", *phases, flow, walls=gfm.Neumann())
    simulation = gfm.Simulation(problem, conserve=True)
    start = simulation.result().volume("inside")
    assert simulation.run(0.3).volume("inside") == pytest.approx(start, rel=1e-7)
