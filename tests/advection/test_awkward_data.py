"""Awkward interfaces, sharp data, extreme contrasts and other units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpugfm as gfm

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


def check(dimension, level_set, inside, velocity, cusps=False):
    """A source that varies in space, however small, takes the clamp to the data's range out of force."""
    grid, inside = gfm.Grid((-1,) * dimension, (1,) * dimension, 16), {"rho": 1, "mu": 0.01} | inside
    if isinstance(level_set, str):
        level_set = level_set.replace("R", "abs(y)" if dimension == 2 else "hypot(y, z)")

    def steps(*phases, **parts):
        simulation = gfm.Simulation(gfm.Problem(grid, level_set, *phases, velocity, **parts), dt=0.05)
        return [simulation.run(0.05 * k).u for k in range(1, 5)]

    # A plane that rises in time solves the equation for any shape, given the sources and the flux jump that suit it.
    mu = inside["mu"] if cusps else 1  # at a cusp, a jump in the flux is only first order
    plane, rate = "2 * x - y + 3 * t", f"(3 + 2 * ({velocity[0]}) - ({velocity[1]}) + 1e-30 * x)"
    phases = gfm.Phase(**inside, initial=plane, source=f"{inside['rho']} * {rate}"), gfm.Phase(1, mu, plane, rate)
    u = steps(*phases, interface=gfm.Jump(f"{mu - inside['mu']} * (2 * nx - ny)"), walls=gfm.Dirichlet(plane))[-1]
    x, y, *_ = grid.coordinates()
    assert np.abs(u - (2 * x - y + 0.6)).max() < 0.04  # of a range of 6; a step with no solve errs by 0.15

    phases = gfm.Phase(**inside, initial=300, source="1e-30 * x"), gfm.Phase(initial=300)
    np.testing.assert_allclose(steps(*phases, walls=gfm.Dirichlet(300)), 300, rtol=1e-9)

    sharp = steps(gfm.Phase(**inside, initial=1), gfm.Phase())
    assert np.min(sharp) >= -1e-3 and np.max(sharp) <= 1 + 1e-3


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_shapes(shape, dimension, request):
    if shape == "a step":
        request.applymarker(pytest.mark.xfail(strict=True, reason="reinitialising a step breaks its shape up"))
    velocity = ("-2 * x", "y", "z") if shape == "merging" else (1, 0.3, 0)
    check(dimension, SHAPES[shape], {}, velocity[:dimension])


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("inside", CONTRASTS, ids=str)
def test_extreme_contrasts(inside, dimension):
    check(dimension, SHAPES["through nodes"], {"mu": 1} | inside, (1, 0.3, 0)[:dimension])


spots = st.lists(st.tuples(st.floats(-0.35, 1), st.floats(-0.35, 1), st.floats(0.02, 0.6)), min_size=1, max_size=5)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(spots, st.sampled_from([{}, *CONTRASTS]), st.sampled_from([2, 2, 2, 3]))
def test_random_shapes(spots, inside, dimension):
    table = np.array(spots)
    shape = gfm.Spheres(np.column_stack([table[:, :2], table[:, 0] * table[:, 1]])[:, :dimension], table[:, 2])
    check(dimension, shape, inside, (1, 0.3, 0)[:dimension], cusps=True)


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


def test_the_limiter_keeps_a_step_within_a_phase_from_ringing():
    phase = gfm.Phase(mu=1e-12, initial="abs(x) < 0.4", source="1e-30 * x")
    problem = gfm.Problem(gfm.Grid((-1, -1), (1, 1), 32), 1, phase, phase, (1, 0), walls=gfm.Periodic())
    u = gfm.solve(problem, 0.5, dt=0.025).u
    assert u.min() > -0.03 and 0.999 < u.max() < 1.03
