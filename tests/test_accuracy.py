"""Convergence, on the paper's examples and on manufactured problems."""

import dataclasses

import numpy as np
import pytest
from manufactured import case_text, load, order, run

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
EXAMPLES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "nonlinear-sphere")) for name in PAPER]
AT_WALL = {"centre": (0.1, -0.8, 0), "flow": (0.5, 0, 0)}
ROBIN = "all = { robin = { coefficient = '2 + x' } }"
MANUFACTURED = {
    "plain": {},
    "parabolic": {"top": "# no flow, so the interface is prescribed"},
    "high Peclet number": {"inside": "mu = 1e-4", "outside": "mu = 3e-5"},
    "varying coefficients": {
        "inside": "rho = '2 + x * t'\nmu = '3 + sin(x + y + t)'\ndecay = 2",
        "outside": "mu = '1 + 0.3 * x * y'\ndecay = '1 + x^2'",
    },
    "value jump": {"continuous": False},
    "partition": {"continuous": False, "interface": "partition = 3"},
    "varying partition": {"continuous": False, "interface": "partition = '2 + sin(x) + nx / 2'"},
    "resistance": {"continuous": False, "interface": "resistance = 0.3"},
    "every law": {"continuous": False, "interface": "resistance = 30\npartition = 0.2"},
    "Neumann": {"walls": "all = 'neumann'"},
    "Robin": {"walls": ROBIN},
    "across Dirichlet": AT_WALL,
    "across Neumann": AT_WALL | {"walls": "all = 'neumann'"},
    "across Robin with resistance": AT_WALL | {"walls": ROBIN, "continuous": False, "interface": "resistance = 0.3"},
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_sl_gfm_is_within_twice_the_papers_error(name):
    errors = run(name, 40, scheme="sl-gfm")[1]
    assert errors["error_u"] < 2 * PAPER[name][0]
    assert errors["error_phi"] < 2 * (PAPER[name][1] or np.inf)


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


@pytest.mark.parametrize("scheme", ["cubic", "sl-gfm"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_closure_reproduces_piecewise_quadratics_across_a_plane(dimension, scheme):
    z = "z" if dimension == 3 else "0"
    case = f"""
    parameters = {{ d = "0.7 * x + 0.61 * y - 0.37 * {z} - 0.03", q = "x * y + 2 * y^2 - x + {z} * (x - y + {z})" }}
    grid = {{ lower = {[-1] * dimension}, upper = {[1, 1.3, 0.9][:dimension]}, cells = 10 }}
    inside = {{ mu = 7 }}
    exact = {{ level_set = "d", inside = "q + d * (2 + x - y + {z})", outside = "q" }}
    """
    case = load(case, 10)
    state = gfm.Simulation(case.problem, scheme=scheme)._state
    block, crossings = state.domain.block, state.domain.interface.crossings
    ends = state.closure.ends(state.u[0], state.offsets[0]).ravel()[crossings.entry]
    exact = case.exact.outside[0].evaluate(dict(zip("xyz", block.coordinates(crossings.points), strict=False)))[0]
    clear = (np.abs(block.position(crossings.node) - 6) <= 3).all(
        axis=0
    )  # by a wall, the other side may lack a second node
    assert clear.sum() > 15 and np.abs(ends - exact)[clear].max() < 1e-12


@pytest.mark.slow
def test_an_extended_level_set_keeps_converging():
    """A stencil that reads stale values beyond the band would leave an error of 4e-6 on any grid."""
    coarse, fine = (run("nonlinear-translation", cells)[1]["error_phi"] for cells in (80, 160))
    assert fine < min(coarse / 4, 2e-6)


@pytest.mark.parametrize(
    ("case", "cells", "dt"),
    [
        ("nonlinear-translation", 40, 0.02),
        ("plain", 40, 0.03),
        ("partition", 96, 0.01),
        ("partition", 192, 0.005),
        ("resistance", 96, 0.01),
        ("resistance", 48, 0.005),
    ],
)
def test_the_default_tolerance_changes_no_error(case, cells, dt):
    """Finer grids and shorter steps are the hard cases, since what each solve leaves adds up."""
    case = case_text(**MANUFACTURED[case]) if case in MANUFACTURED else case
    default, tight = (run(case, cells, dt=dt, solver=gfm.Gmres(rtol))[1]["error_u"] for rtol in (None, 1e-10))
    assert default == pytest.approx(tight, rel=0.02)


def test_a_smooth_run_takes_one_iteration_a_step():
    """The first guess is of third order in time, like the step itself."""
    assert np.median(run("nonlinear-translation", 160)[0].iterations) == 1


def test_phi_stays_a_distance_about_an_interface_that_turns():
    """In a rigid rotation, each step steepens phi by half its angle squared, which would add up to 2%."""
    grid = gfm.Grid((-1, -1), (1, 1), 96)
    phase = gfm.Phase(mu=1e-3)
    result = gfm.solve(gfm.Problem(grid, "hypot(x, y) - 0.7", phase, phase, ("u - y", "u + x")), 2, dt=0.02)
    distance = np.hypot(*grid.coordinates()) - 0.7
    near = np.abs(distance) < 3 * grid.spacing[0]
    assert np.abs(result.phi - distance)[near].max() < 4e-4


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
