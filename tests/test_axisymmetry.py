"""Bodies of revolution."""

import fronts
import manufactured
import numpy as np
import pytest

import gpugfm as gfm

HALF = gfm.Grid((0, -1), (1, 1), (32, 64), axisymmetric=True)
BALL = "hypot(x, y - 0.03) - 0.61"


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "across Neumann")) for name in manufactured.MANUFACTURED],
)
def test_second_order_up_to_the_axis(name):
    changes = manufactured.MANUFACTURED[name] | ({"centre": (0, -1.05)} if "across" in name else {})
    assert (
        manufactured.order(
            manufactured.revolved_text(**changes),
            (16, 32, 64) if name == "across Neumann" else (16, 32, 64, 128),
        )
        > 1.8
    )


def test_measures_are_those_of_the_body():
    phases = gfm.Phase(initial="x^2"), gfm.Phase(initial="x^2")
    result = gfm.Simulation(gfm.Problem(HALF, BALL, *phases, walls=gfm.Dirichlet("x^2"))).result()
    volume = 4 / 3 * np.pi * 0.61**3
    assert (result.volume("inside"), result.volume("outside")) == pytest.approx((volume, 2 * np.pi - volume), rel=1e-5)
    assert result.interface_area() == pytest.approx(4 * np.pi * 0.61**2, rel=1e-5)
    assert result.amount("inside") == pytest.approx(0.4 * volume * 0.61**2, rel=3e-4)
    assert (result.interface_flux(), result.wall_flux("x")) == pytest.approx((4 * volume, 8 * np.pi), rel=1e-4)


@pytest.mark.parametrize("radius", [0.49999, 0.50001, 0.505])
def test_the_volume_does_not_jump_as_the_surface_passes_a_node(radius):
    result = gfm.solve(gfm.Problem(HALF, f"hypot(x, y) - {radius}"), 0)
    assert result.volume("inside") == pytest.approx(4 / 3 * np.pi * radius**3, rel=5e-6)


@pytest.mark.parametrize("shape", [1, gfm.Image(np.ones((8, 4)) * (np.arange(8) < 4)[:, None], 0.5, smooth=False)])
def test_a_pipes_wall_between_a_flux_and_a_film(shape):
    grid, walls = (
        gfm.Grid((1, 0), (3, 1), (64, 4), axisymmetric=True),
        {"x_low": gfm.Neumann(2), "x_high": gfm.Robin(4, 0), "y": gfm.Neumann()},
    )
    result = gfm.solve_steady(gfm.Problem(grid, shape, gfm.Phase(), gfm.Phase(), walls=walls))
    assert abs(result.u - (1 / 6 + 2 * np.log(3 / grid.coordinates()[0]))).max() < 2e-4
    assert (result.wall_flux("x_low"), result.wall_flux("x_high")) == pytest.approx((4 * np.pi, -4 * np.pi), rel=1e-5)


def test_multigrid_keeps_its_counts_and_the_matrix_is_the_one_solved():
    problem = gfm.Problem(gfm.Grid((0, -1), (1, 1), (96, 192), True), BALL, gfm.Phase(mu=100, initial=1), gfm.Phase())
    simulation = gfm.Simulation(problem, dt=1, solver=gfm.Gmres(1e-8))
    result, (matrix, rhs, guess) = simulation.run(1), simulation.linear_system()
    assert max(result.iterations) <= 7
    assert np.linalg.norm(matrix @ result.u.ravel() - rhs) < 1e-7 * np.linalg.norm(matrix @ guess - rhs)


def test_a_flow_that_keeps_volume_keeps_the_amount():
    flow = ("0.5 * x * cos(2 * y)", "-0.5 * sin(2 * y)")
    problem = gfm.Problem(
        HALF, BALL, gfm.Phase(rho=2, mu=0.1, initial=1), gfm.Phase(mu=0.01), flow, walls=gfm.Neumann()
    )
    start, end = (gfm.solve(problem, until, conserve=True) for until in (0, 0.15))
    assert (end.amount(), end.volume("inside")) == pytest.approx((start.amount(), start.volume("inside")), rel=1e-5)


@pytest.mark.parametrize(("undercooling", "grows"), [(0.03, False), (0.037, True)])
def test_the_critical_radius_is_a_spheres(undercooling, grows):
    cold, law = gfm.Phase(initial=-undercooling), gfm.Melting(0, 0.1, 0.01)
    problem = gfm.Problem(HALF, "hypot(x, y) - 0.6", cold, cold, None, law, gfm.Dirichlet(-undercooling))
    assert (gfm.solve(problem, 0.004).volume("inside") > 4 / 3 * np.pi * 0.6**3) == grows


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gfm.Grid((-1, 0), (1, 1), 8, axisymmetric=True), "x is the radius"),
        (lambda: gfm.Grid((0, 0, 0), (1, 1, 1), 8, axisymmetric=True), "needs a 2D box"),
        (lambda: gfm.Problem(HALF, BALL, gfm.Phase(), gfm.Phase(), walls=gfm.Periodic()), "cannot be periodic"),
        (lambda: gfm.Problem(HALF, BALL, gfm.Phase(), gfm.Phase(), walls={"x_low": gfm.Dirichlet(1)}), "is the axis"),
        (lambda: gfm.effective_conductivity(HALF, BALL, 1, 2), "that of a box"),
    ],
)
def test_what_is_no_body_of_revolution_is_refused(make, message):
    with pytest.raises(gfm.InputError, match=message):
        make()


def test_franks_sphere_grows_no_finger_along_the_axis():
    assert fronts.frank(64, axisymmetric=True)[0] < 3e-3
