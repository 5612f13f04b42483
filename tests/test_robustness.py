"""Awkward interfaces, sharp data, extreme contrasts and other units."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpugfm as gfm
from gpugfm.levelset import transport

# On [-1, 1] with 16 cells; R is the distance from the x axis.
SHAPES = {
    "through nodes": "hypot(x, R) - 0.5",
    "along a grid line": "x - 0.25",
    "along a diagonal": "x + y",
    "thin sheet": "abs(y - 0.01 - 0.1 * x) - 0.03",
    "thin gap": "0.03 - abs(y - 0.01 - 0.1 * x)",
    "tiny drop": "hypot(x - 0.01, R) - 0.04",
    "corners": "max(abs(x), abs(y), R - 0.2) - 0.5",
    "merging": "hypot(abs(x) - 0.4, R) - 0.36",
    "leaving": "hypot(x - 0.9, R) - 0.4",
    "none": "1",
    "zero everywhere": "0",
    "a step": "where(hypot(x, R) < 0.5, -1, 1)",
}
CONTRASTS = [{"mu": 1e6}, {"mu": 1e-6}, {"rho": 1e6}, {"rho": 1e-6}]


def check_uniform_and_bounded(dimension, level_set, inside, velocity):
    grid = gfm.Grid((-1,) * dimension, (1,) * dimension, 16)
    if isinstance(level_set, str):
        level_set = level_set.replace("R", "abs(y)" if dimension == 2 else "hypot(y, z)")
    for low, high in ((300, 300), (0, 1)):
        phases = gfm.Phase(**{"mu": 0.01, "initial": high} | inside), gfm.Phase(initial=low)
        simulation = gfm.Simulation(gfm.Problem(grid, level_set, *phases, velocity, walls=gfm.Dirichlet(low)), dt=0.05)
        for _ in range(4):
            simulation.step()
            u, slack = simulation.result().u, 1e-9 * high if low == high else 1e-3
            assert low - slack <= u.min() and u.max() <= high + slack


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(shape, dimension):
    velocity = ("-2 * x", "y", "z") if shape == "merging" else (1, 0.3, 0)
    check_uniform_and_bounded(dimension, SHAPES[shape], {}, velocity[:dimension])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("inside", CONTRASTS, ids=str)
def test_extreme_contrasts(inside, dimension):
    check_uniform_and_bounded(dimension, SHAPES["through nodes"], {"mu": 1} | inside, (1, 0.3, 0)[:dimension])


spots = st.lists(st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(0.02, 0.6)), min_size=1, max_size=5)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(spots, st.sampled_from([{}, *CONTRASTS]), st.sampled_from([2, 2, 2, 3]))
def test_random_shapes(spots, inside, dimension):
    table = np.array(spots)
    shape = gfm.Spheres(np.column_stack([table[:, :2], table[:, 0] * table[:, 1]])[:, :dimension], table[:, 2])
    check_uniform_and_bounded(dimension, shape, inside, (1, 0.3, 0)[:dimension])


def drop(velocity, conserve, cells=80):
    phases, grid = (gfm.Phase(mu=0.01, initial=1), gfm.Phase(mu=0.05)), gfm.Grid((-2, -2), (2, 2), cells)
    problem = gfm.Problem(grid, "hypot(x + 0.5, y + 0.5) - 0.5", *phases, velocity, walls=gfm.Periodic())
    simulation, seen = gfm.Simulation(problem, dt=1.6 / cells, conserve=conserve), []
    start = simulation.result().amount()
    result = simulation.run(1, callback=lambda run: seen.append(run.result().u))
    assert np.min(seen) > -1e-3 and np.max(seen) < 1 + 1e-3
    return result.amount() / start - 1, result.amount("inside")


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


def test_the_limiter_leaves_a_smooth_peak_alone():
    peak, grid = "cos(pi * x) * cos(pi * y)", gfm.Grid((-1, -1), (1, 1), 41)
    phase = gfm.Phase(mu=1e-12, initial=peak)
    result = gfm.solve(gfm.Problem(grid, 1, phase, phase, (1, 1), walls=gfm.Periodic()), 2, dt=0.035)
    x, y = grid.coordinates()
    assert np.abs(result.u - np.cos(np.pi * x) * np.cos(np.pi * y)).max() < 2e-3  # the cubic's own damping


@pytest.mark.parametrize("options", [{}, {"conserve": True}, {"scheme": "sl-gfm"}], ids=str)
def test_units_do_not_matter(options):
    def run(length, time, zero, span, rho):
        grid, mu = gfm.Grid((-2 * length,) * 2, (2 * length,) * 2, 32), rho * length**2 / time
        phases = gfm.Phase(2 * rho, 0.03 * mu, zero + span), gfm.Phase(rho, 0.05 * mu, zero)
        level_set = f"(x + {0.4 * length})^2 + (y + {0.5 * length})^2 - {0.7 * length**2}"
        problem = gfm.Problem(grid, level_set, *phases, (length / time,) * 2, walls=gfm.Dirichlet(zero))
        return (gfm.solve(problem, 0.5 * time, **options).u - zero) / span

    np.testing.assert_allclose(run(1e-6, 1e-3, 300, 0.01, 4e6), run(1, 1, 0, 1, 1), rtol=0, atol=1e-5)


def zalesak(**options):
    shape = "max(hypot(x - 50, y - 75) - 15, min(2.5 - abs(x - 50), 85 - y))"
    problem = gfm.Problem(gfm.Grid((0, 0), (100, 100), 100), shape, gfm.Phase(), gfm.Phase(), ("50 - y", "x - 50"))
    return gfm.solve(problem, 2 * math.pi, **options).volume("inside") / 582.207 - 1


def single_vortex(**options):
    flow = ("-sin(pi*x)^2 * sin(2*pi*y) * cos(pi*t/8)", "sin(pi*y)^2 * sin(2*pi*x) * cos(pi*t/8)")
    problem = gfm.Problem(
        gfm.Grid((0, 0), (1, 1), 128), "hypot(x - 0.5, y - 0.75) - 0.15", gfm.Phase(), gfm.Phase(), flow
    )
    return gfm.solve(problem, 8, **options).volume("inside") / (math.pi * 0.15**2) - 1


def reinitialisation_drift():
    """In cells, after a hundred."""
    problem = gfm.Problem(
        gfm.Grid((-20, -20), (20, 20), 40), "(x - 0.3)^2 + (y - 0.1)^2 - 100", gfm.Phase(), gfm.Phase()
    )
    interface = gfm.Simulation(problem, backend="cpu")._domain.interface
    for _ in range(100):
        transport.reinitialise(interface)
        interface.locate()
    x, y = interface.block.coordinates(interface.crossings.points)
    assert np.abs(interface.crossings.grad_phi_norm - 1).max() < 1e-3
    return np.abs(np.hypot(x - 0.3, y - 0.1) - 10).max()


def test_level_sets_keep_their_shape():
    assert abs(zalesak()) < 0.01
    assert abs(single_vortex(dt=0.05)) < 0.04
    assert reinitialisation_drift() < 0.01


def test_a_drop_at_a_stagnation_point_survives_a_long_run():
    """The flow circulates within the unit circle, and squeezes phi exponentially at one pole."""
    flow = ("1 - x^2 - 3 * y^2", "2 * x * y")
    problem = gfm.Problem(gfm.Grid((-1.5, -1.5), (1.5, 1.5), 48), "hypot(x, y) - 1", gfm.Phase(), gfm.Phase(), flow)
    assert gfm.solve(problem, 6, dt=0.02).volume("inside") == pytest.approx(math.pi, rel=0.01)
