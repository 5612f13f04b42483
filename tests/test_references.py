"""Problems with known answers, and the measures of a result."""

import math

import numpy as np
import pytest

import gpugfm as gfm

HOT_AND_COLD = {"all": gfm.Neumann(), "x_low": gfm.Dirichlet(0), "x_high": gfm.Dirichlet(1)}
CYLINDERS = {0.1: 1.178222, 0.3: 1.652036, 0.5: 2.415467, 0.7: 4.061707}


def unit_box(cells, dimension=2):
    return gfm.Grid((0,) * dimension, (1,) * dimension, cells)


def order(errors):
    """Of errors on grids that double."""
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


def maxwell(cells, dimension=2, resistance=0.0, inner=10.0, radius=0.45):
    """The errors of u on the nodes and between them."""
    effective = inner / (1 + resistance * inner / radius)
    dipole = (1 - effective) / (effective + dimension - 1)
    r = f"hypot({', '.join('xyz'[:dimension])})"
    grid, walls = (
        gfm.Grid((-1,) * dimension, (1,) * dimension, cells),
        gfm.Dirichlet(f"x * (1 + {dipole} * ({radius} / {r})^{dimension})"),
    )
    result = gfm.solve_steady(
        gfm.Problem(
            grid, f"{r} - {radius}", gfm.Phase(mu=inner), gfm.Phase(), None, gfm.Jump(resistance=resistance), walls
        )
    )

    def exact(*x):
        r = np.sqrt(sum(axis**2 for axis in x))
        return x[0] * np.where(
            r <= radius, (1 + dipole) * effective / inner, 1 + dipole * (radius / np.maximum(r, radius)) ** dimension
        )

    points = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, dimension))
    return np.abs(result.u - exact(*grid.coordinates())).max(), np.abs(result.at(points) - exact(*points.T)).max()


def cylinders(cells, fraction):
    shape = f"hypot(x - 0.5, y - 0.5) - sqrt({fraction} / pi)"
    return gfm.solve_steady(gfm.Problem(unit_box(cells), shape, gfm.Phase(mu=10), gfm.Phase(), walls=HOT_AND_COLD))


def sphere_mean(cells, times):
    """An eighth of the sphere, in a box that the solute does not reach the end of."""
    phases, side = (gfm.Phase(initial=1), gfm.Phase(mu=0.5)), 3.1 if max(times) > 0.1 else 2.1
    problem = gfm.Problem(
        gfm.Grid((0, 0, 0), (side,) * 3, cells),
        "hypot(x, y, z) - 1",
        *phases,
        None,
        gfm.Jump(partition=2),
        gfm.Neumann(),
    )
    simulation = gfm.Simulation(problem, conserve=True)
    return [(result := simulation.run(time)).amount("inside") / result.volume("inside") for time in times]


def equilibrium_error(cells, conserve=False):
    phases = gfm.Phase(initial=1), gfm.Phase(mu=0.5)
    problem = gfm.Problem(
        unit_box(cells), "hypot(x - 0.5, y - 0.45) - 0.3", *phases, None, gfm.Jump(partition=3), gfm.Neumann()
    )
    result, area = gfm.solve(problem, 5, conserve=conserve), math.pi * 0.09
    return np.abs(result.u / (np.where(result.phi < 0, 3, 1) * area / (3 * area + 1 - area)) - 1).max()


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


def test_solute_leaves_a_sphere():
    assert sphere_mean(32, (0.05, 0.1)) == pytest.approx([0.796086, 0.711766], rel=5e-3)


def test_a_closed_box_reaches_its_partition_equilibrium():
    assert equilibrium_error(64) < 2e-3
    assert equilibrium_error(32, conserve=True) < 1e-4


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
