"""Convergence, on the paper's examples and on manufactured problems."""

import dataclasses

import numpy as np
import pytest
from manufactured import MANUFACTURED, case_text, load, order, run

import gpugfm as gfm
from gpugfm.cases.case import load_case

# Cho, Park and Kang's errors of u and of phi at 40 cells.
PAPER = {
    "translating-circle": (1.05e-2, None),
    "rotating-flower": (1.62e-1, None),
    "deforming-ellipse": (2.72e-2, None),
    "nonlinear-translation": (1.24e-2, 1.36e-2),
    "nonlinear-rotation": (4.56e-1, 4.05e-1),
    "nonlinear-sphere": (1.37e-2, 1.47e-2),
}
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in ("nonlinear-sphere", "rotating-flower"))) for name in PAPER
]


@pytest.mark.parametrize("name", EXAMPLES)
def test_sl_gfm_is_within_twice_the_papers_error(name):
    errors = run(name, 40, scheme="sl-gfm")[1]
    assert errors["error_u"] < 2 * PAPER[name][0]
    if PAPER[name][1]:
        assert errors["error_phi"] < 2 * PAPER[name][1]
    else:  # the paper gives no figure, so hold it to second order against the exact level set
        finer = run(name, 80, scheme="sl-gfm")[1]["error_phi"]
        assert finer < min(errors["error_phi"] / 2**1.5, 0.05 if name == "rotating-flower" else 0.05**2)


@pytest.mark.parametrize("name", EXAMPLES)
def test_cubic_is_far_below_it(name):
    assert run(name, 40)[1]["error_u"] < PAPER[name][0] / (10 if name == "nonlinear-sphere" else 5)


@pytest.mark.parametrize(
    ("name", "cells_per_step"), [("translating-circle", 4), pytest.param("rotating-flower", 2, marks=pytest.mark.slow)]
)
def test_long_steps_cost_little_accuracy(name, cells_per_step):
    assert run(name, 80, dt=cells_per_step * 0.05)[1]["error_u"] < 2 * run(name, 80)[1]["error_u"]


def test_the_papers_baselines_are_first_order():
    assert 0.6 < order("translating-circle", (40, 80), scheme="sl-bdf2") < 1.4
    assert 0.6 < order("nonlinear-translation", (40, 80), scheme="sl-gfm", extension=False) < 1.5


def test_a_prescribed_interface_gives_the_papers_error():
    assert run(load_case("nonlinear-translation", 40, exact_interface=True), 40, scheme="sl-gfm")[1][
        "error_u"
    ] == pytest.approx(1.76e-3, rel=0.2)


@pytest.mark.parametrize("name", MANUFACTURED)
def test_second_order(name):
    assert order(case_text(**MANUFACTURED[name])) > 1.8


@pytest.mark.parametrize("name", ["plain", pytest.param("across Robin with resistance", marks=pytest.mark.slow)])
def test_second_order_in_3d(name):
    assert order(case_text(3, **MANUFACTURED[name], run="until = 0.2\ndt = '0.5 * h'"), (16, 32)) > 1.8


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {"scheme": "sl-gfm"}),
        ("parabolic", {"scheme": "sl-gfm"}),
        ("plain", {"dt": None}),
        *((name, {"conserve": True}) for name in ("plain", "parabolic", "varying coefficients", "Robin")),
    ],
    ids=str,
)
def test_second_order_with_options(name, options):
    assert order(case_text(**MANUFACTURED[name]), **options) > 1.75


def test_a_drop_crosses_periodic_walls_at_second_order():
    case = """
    velocity = [1, 0.7]
    grid = { lower = [0, 0], upper = [1, 1], cells = 8 }
    inside = { mu = 0.3 }
    walls = { all = "periodic" }
    run = { until = 0.5, dt = "h" }
    [exact]
    level_set = "0.8 - cos(2 * pi * (x - t - 0.8)) - cos(2 * pi * (y - 0.7 * t - 0.7))"
    inside = "sin(2 * pi * x) * cos(t) + 1"
    outside = "cos(2 * pi * (x + y) + t)"
    """
    assert order(case) > 1.8
    u = run(case, 24)[0].u
    assert np.array_equal(u[0], u[-1]) and np.array_equal(u[:, 0], u[:, -1])


def test_the_four_kinds_of_field_agree():
    grid = gfm.Grid((0, 0), (1, 1), 20)
    x, y = grid.coordinates()

    def solve(level_set, mu, initial, speed, wall):
        phases = gfm.Phase(mu=mu, initial=initial), gfm.Phase(initial=initial)
        return gfm.solve(gfm.Problem(grid, level_set, *phases, (speed, 0), walls=gfm.Dirichlet(wall)), 0.1, dt=0.025).u

    formulas = solve("hypot(x - 0.5, y - 0.5) - 0.27", "1 + x", "x * y", "0.5 * y", "x * y")
    arrays = solve(np.hypot(x - 0.5, y - 0.5) - 0.27, 1 + x, x * y, 0.5 * y, x * y)
    calls = solve(
        lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.27,
        lambda x: 1 + x,
        lambda x, y: x * y,
        lambda y: y / 2,
        lambda y, x: x * y,
    )
    np.testing.assert_allclose([arrays, calls], [formulas] * 2, atol=1e-9)


def test_a_velocity_replaced_between_steps_is_second_order():
    def error(cells):
        case = load("deforming-ellipse", cells)
        simulation, dt = gfm.Simulation(dataclasses.replace(case.problem, velocity=None), dt=0.8 / cells), 0.8 / cells
        x, y = case.problem.grid.coordinates()
        for step in range(cells // 2):
            t = (step + 0.5) * dt
            simulation.set_velocity((3 * x / (8 - 6 * t), y / (4 - 2 * t)))
            simulation.step()
        return case.exact.errors(simulation.result())["error_u"]

    assert error(24) / error(48) > 2**1.8


def test_constant_decay():
    phases = gfm.Phase(rho=3, initial=1, decay=2), gfm.Phase(initial=1, decay=2)
    problem = gfm.Problem(gfm.Grid((0, 0), (1, 1), 12), "x - 0.43", *phases, walls=gfm.Neumann())
    np.testing.assert_allclose(gfm.solve(problem, 0.5, dt=0.01).u, np.exp(-1), rtol=1e-3)


def test_a_callable_velocity_is_traced_like_a_formula_along_curved_paths():
    def solve(velocity):
        phases, grid = (gfm.Phase(initial="x"), gfm.Phase(mu=0.1, initial="x")), gfm.Grid((-1, -1), (1, 1), 20)
        return gfm.solve(gfm.Problem(grid, "hypot(x - 0.3, y) - 0.3", *phases, velocity), 0.4, dt=0.1).u

    np.testing.assert_allclose(solve(lambda x, y, t: (-y * (1 + t), x)), solve(("-y * (1 + t)", "x")), atol=1e-7)
