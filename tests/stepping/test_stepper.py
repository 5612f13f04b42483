"""The time loop, and steps that fail."""

import tracemalloc

import numpy as np
import pytest
from known import (
    simple,
)

import gpugfm as gfm


def test_a_solve_that_does_not_converge_says_what_to_try():
    with pytest.raises(gfm.SolverError, match=r"step 1, t = 0.025.*Try.*multigrid"):
        gfm.solve(simple(), 1, dt=0.1, solver=gfm.Gmres(1e-10, "none", max_iterations=2))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"inside": gfm.Phase(source="sqrt(0.25 - t)")}, "inside.source"),
        ({"walls": gfm.Dirichlet("log(0.25 - t)")}, "walls.all.value"),
        ({"velocity": ("0.1 * sqrt(0.25 - t)", 0)}, "velocity"),
    ],
)
def test_a_value_that_is_not_finite_is_named_and_nothing_is_lost(changes, key):
    simulation = gfm.Simulation(simple(**{"velocity": (0.1, 0)} | changes), dt=0.1)
    before = simulation.run(0.2)
    with pytest.raises(gfm.SolverError, match=f"step 3, t = 0.3.*{key}"):
        simulation.run(1)
    after = simulation.result()
    assert after.time == 0.2 and np.array_equal(after.u, before.u) and np.array_equal(after.phi, before.phi)
    assert np.isfinite(simulation.run(0.24).u).all()


@pytest.mark.parametrize(
    ("until", "dt", "every", "steps"),
    [(1, 0.1, None, 10), (1.0001, 0.1, None, 11), (0.03, 0.1, None, 1), (1, 0.1, 0.333, 12), (1, None, 0.25, None)],
)
def test_a_run_ends_exactly_and_without_a_sliver(until, dt, every, steps):
    times = [0.0]
    result = gfm.solve(simple(), until, dt=dt, every=every, callback=lambda run: times.append(run.time))
    lengths = np.diff(times)
    assert result.time == until and result.steps == (steps or len(lengths))
    assert np.all(lengths[1:] > 0.45 * lengths[:-1])


def test_nothing_is_rebuilt_while_the_interface_rests():
    simulation = gfm.Simulation(simple(), dt=0.01)
    simulation.run(0.03)
    operator = simulation._stepper.scalar.system.operator
    simulation.run(0.3)
    assert simulation._stepper.scalar.system.operator is operator


def test_a_step_allocates_no_field_and_memory_stays_flat():
    grid = gfm.Grid((0, 0), (8, 8), 700)
    simulation = gfm.Simulation(
        simple(grid=grid, level_set="hypot(x - 4, y - 4) - 0.1", velocity=("y", "u")), backend="cpu", dt=1e-4
    )
    simulation.run(4e-4)
    tracemalloc.start()
    simulation.run(4e-4)
    tracemalloc.reset_peak()
    for _ in range(3):
        simulation.step()
    now, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert max(now, peak) < 4 * 701**2
