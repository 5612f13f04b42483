"""Shapes that lie across a periodic seam, or come in with the flow."""

import math

import numpy as np
import pytest

import gpugfm as gfm

GRID = gfm.Grid((-1, -1), (1, 1), 40)


def carried(level_set, until, velocity=(1, 0.5), grid=GRID, **parts):
    return gfm.solve(gfm.Problem(grid, level_set, gfm.Phase(mu=0.01), gfm.Phase(mu=0.01), velocity, **parts), until)


@pytest.mark.parametrize(
    ("level_set", "phase"),
    [
        ("hypot(x + 0.5375, y) - 0.4", "inside"),
        ("0.4 - hypot(x - 0.9, y + 0.8)", "outside"),
        (lambda x, y: np.hypot(x - 1, y) - 0.4, "inside"),
    ],
)
def test_a_circle_at_a_seam_keeps_its_form(level_set, phase):
    result = carried(level_set, 0.5, walls=gfm.Periodic())
    assert (result.volume(phase), result.interface_area()) == pytest.approx((0.16 * math.pi, 0.8 * math.pi), rel=1e-3)


def test_a_layer_that_ends_at_a_seam_is_left_alone():
    assert carried("x - 0.21", 0, None, walls=gfm.Periodic()).phi[5, 5] == pytest.approx(-0.96)


@pytest.mark.parametrize("start", [0.8, 1.6])
def test_a_circle_comes_in_as_its_formula_says(start):
    assert carried(f"hypot(x + {start}, y) - 0.4", start, (1, 0)).volume("inside") == pytest.approx(
        0.16 * math.pi, 1e-3
    )


def test_a_ball_comes_in_on_a_curved_path():
    grid = gfm.Grid((0, 0, -0.5), (1, 1, 0.5), 20)
    result = carried("hypot(x - 0.7, y, z) - 0.22", math.pi / 4, ("-y", "x", 0), grid)
    assert result.volume("inside") == pytest.approx(4 / 3 * math.pi * 0.22**3, rel=0.01)


def test_an_array_that_is_cut_off_by_the_inflow_is_refused_unless_it_is_a_plane():
    x, y = GRID.coordinates()
    with pytest.raises(gfm.InputError, match="wall x_low, where the flow enters"):
        carried(np.hypot(x + 0.8, y) - 0.4, 0.1)
    assert carried(y - 0.013 + 0 * x, 0.2).volume("inside") == pytest.approx(2.226)
