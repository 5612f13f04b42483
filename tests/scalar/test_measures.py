"""Volumes, amounts and fluxes."""

import math

import pytest
from known import (
    HOT_AND_COLD,
    unit_box,
)

import gpugfm as gfm


def test_wall_fluxes_balance_where_the_interface_meets_them():
    problem = gfm.Problem(
        unit_box(128),
        "hypot(x, y) - 0.4",
        gfm.Phase(mu=10),
        gfm.Phase(),
        walls=HOT_AND_COLD | {"x_low": gfm.Robin(3, 0)},
    )
    result = gfm.solve_steady(problem)
    assert abs(result.wall_flux("x")) < 1e-3 * result.wall_flux("x_high")


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("scheme", ["cubic", "sl-gfm"])
def test_the_measures_of_a_heated_ball(dimension, scheme):
    r2, radius = " + ".join(f"({axis} - 0.48)^2" for axis in "xyz"[:dimension]), 0.31
    phases = gfm.Phase(3, 4, source=-8 * dimension), gfm.Phase(source=-2 * dimension)
    problem = gfm.Problem(
        unit_box(32, dimension), f"{r2} - {radius**2}", *phases, None, gfm.Jump(-6 * radius), gfm.Dirichlet(r2)
    )
    result, area = gfm.solve_steady(problem, scheme=scheme), 2 * math.pi * radius * (1, 2 * radius)[dimension - 2]
    assert result.interface_area() == pytest.approx(area, rel=3e-4)
    assert result.volume("inside") == pytest.approx(area * radius / dimension, rel=1e-4)
    assert result.volume("inside") + result.volume("outside") == pytest.approx(1, abs=1e-4)
    assert result.amount("inside") == pytest.approx(3 * area * radius**3 / (dimension + 2), rel=5e-4)
    fluxes = [result.interface_flux(side) / (area * radius) for side in ("inside", None, "outside")]
    assert fluxes == pytest.approx([8, 5, 2], rel=3e-4)
    assert [result.wall_flux("x_low"), result.wall_flux("y_high")] == pytest.approx([0.96, 1.04], rel=1e-4)
