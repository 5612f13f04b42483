"""Steady problems with known answers."""

import numpy as np
import pytest
from known import CYLINDERS, cylinders, maxwell, simple, unit_box

import gpugfm as gfm


def order(errors):
    """Of errors on grids that double."""
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("dimension", "resistance"),
    [(2, 0), (2, 0.05), (2, 0.405), (2, 100), (3, 0), pytest.param(3, 0.05, marks=pytest.mark.slow)],
)
def test_maxwells_inclusion(dimension, resistance):
    errors = np.array(
        [maxwell(cells, dimension, resistance) for cells in ((32, 64, 128, 256) if dimension == 2 else (16, 32, 64))]
    )
    assert errors[-1].max() < 1.5e-3
    assert errors[-1].max() < 1e-6 if resistance == 0.405 else min(map(order, errors.T)) > 1.7  # that one is invisible


def test_liu_fedkiw_and_kangs_jump_in_value():
    def error(cells):
        law = gfm.Jump("8 * (2 * (x^2 + y^2) - x - y) * exp(-x^2 - y^2)", "-exp(-x^2 - y^2)")
        inside = gfm.Phase(mu=2, source="8 * (1 - x^2 - y^2) * exp(-x^2 - y^2)")
        result = gfm.solve_steady(
            gfm.Problem(unit_box(cells), "hypot(x - 0.5, y - 0.5) - 0.25", inside, gfm.Phase(), None, law)
        )
        x, y = result.grid.coordinates()
        return np.abs(result.u - (result.phi < 0) * np.exp(-(x**2) - y**2)).max()

    assert order([error(cells) for cells in (20, 40, 80)]) > 1.8


@pytest.mark.parametrize("fraction", CYLINDERS)
def test_a_square_array_of_cylinders(fraction):
    result = cylinders(128, fraction)
    assert result.wall_flux("x_high") == pytest.approx(CYLINDERS[fraction], rel=2e-3)
    assert abs(result.wall_flux("all")) < 1e-3 * CYLINDERS[fraction]


@pytest.mark.parametrize("preconditioner", ["multigrid", "ilu"])
def test_a_problem_with_no_fixed_wall_keeps_its_initial_amount(preconditioner):
    phase = gfm.Phase(initial=2, source="4 * pi^2 * cos(2 * pi * x)")
    problem = gfm.Problem(
        unit_box((65, 20)),
        "hypot(x - 0.5, y - 0.5) - 0.3",
        phase,
        phase,
        walls={"x": gfm.Periodic(), "y": gfm.Neumann()},
    )
    result = gfm.solve_steady(problem, solver=gfm.Gmres(preconditioner=preconditioner))
    assert np.abs(result.u - 2 - np.cos(2 * np.pi * result.grid.coordinates()[0])).max() < 2e-3


def test_data_that_cannot_balance_is_refused():
    with pytest.raises(gfm.InputError, match="balance"):
        gfm.solve_steady(gfm.Problem(unit_box(8), "x - 0.4", gfm.Phase(source=1), gfm.Phase(), walls=gfm.Neumann()))


@pytest.mark.parametrize("option", [{"dt": 0.1}, {"conserve": True}, {"extension": False}], ids=str)
def test_an_option_of_time_stepping_is_reported_and_changes_nothing(option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))}: ignored") as caught:
        result = gfm.solve_steady(simple(), **option)
    assert caught[0].filename == __file__ and np.array_equal(result.u, gfm.solve_steady(simple()).u)
