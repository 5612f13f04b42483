"""The level set keeps its shape and its distance as it moves."""

import math

import numpy as np
import pytest
from manufactured import run
from sharp import reinitialisation_drift, single_vortex, zalesak

import gpugfm as gfm
from gpugfm.levelset import band


@pytest.mark.slow
def test_an_extended_level_set_keeps_converging():
    """A stencil that reads stale values beyond the band would leave an error of 4e-6 on any grid."""
    coarse, fine = (run("nonlinear-translation", cells)[1]["error_phi"] for cells in (80, 160))
    assert fine < min(coarse / 4, 2e-6)


def test_phi_stays_a_distance_about_an_interface_that_turns():
    """In a rigid rotation, each step steepens phi by half its angle squared, which would add up to 2%."""
    grid = gfm.Grid((-1, -1), (1, 1), 96)
    phase = gfm.Phase(mu=1e-3)
    result = gfm.solve(gfm.Problem(grid, "hypot(x, y) - 0.7", phase, phase, ("u - y", "u + x")), 2, dt=0.02)
    distance = np.hypot(*grid.coordinates()) - 0.7
    near = np.abs(distance) < 3 * grid.spacing[0]
    assert np.abs(result.phi - distance)[near].max() < 4e-4


def test_level_sets_keep_their_shape():
    assert abs(zalesak()) < 0.01
    assert abs(single_vortex(dt=0.05)) < 0.04
    assert reinitialisation_drift() < 0.01


def test_a_drop_at_a_stagnation_point_survives_a_long_run():
    """The flow circulates within the unit circle, and squeezes phi exponentially at one pole."""
    flow = ("1 - x^2 - 3 * y^2", "2 * x * y")
    problem = gfm.Problem(gfm.Grid((-1.5, -1.5), (1.5, 1.5), 48), "hypot(x, y) - 1", gfm.Phase(), gfm.Phase(), flow)
    assert gfm.solve(problem, 6, dt=0.02).volume("inside") == pytest.approx(math.pi, rel=0.01)


@pytest.mark.parametrize("mu", [1e3, 1e-3])
def test_the_extended_velocity_comes_from_the_better_conductor(mu):
    """It holds the interface at its own temperature, however the other side starts."""
    phases = gfm.Phase(rho=mu, mu=mu, initial=float(mu > 1)), gfm.Phase(initial=float(mu < 1))
    problem = gfm.Problem(gfm.Grid((0, 0), (1, 0.25), (32, 8)), "x - 0.4", *phases, ("u", 0), walls=gfm.Neumann())
    assert gfm.solve(problem, 0.002, dt=0.001).volume("inside") * 4 - 0.4 == pytest.approx(0.002, rel=0.02)


def test_the_band_is_renewed_ahead_of_an_interface_that_crosses_it():
    grid, phase = gfm.Grid((0, 0), (2, 1), (96, 48)), gfm.Phase(initial=1)
    problem = gfm.Problem(grid, "hypot(x - 0.5, y - 0.5) - 0.25", phase, phase, ("u", 0), walls=gfm.Neumann())
    x, y = grid.coordinates()
    distance = np.hypot(x - 1.3, y - 0.5) - 0.25
    assert np.abs(gfm.solve(problem, 0.8).phi - distance)[np.abs(distance) < 4 / 48].max() < 0.01 / 48


def test_a_stale_rim_becomes_a_distance_again():
    grid = gfm.Grid((-1, -1), (1, 1), 64)
    interface = gfm.Simulation(gfm.Problem(grid, "hypot(x, y) - 0.5", gfm.Phase(), gfm.Phase()))._stepper.interface
    rim = interface.band.nodes[interface.key[interface.band.nodes] >> 15 > band.CORE_CELLS**2]
    distance = interface.phi[rim]
    interface.phi[rim] *= 2
    band.rebuild_rim(interface, with_feet=False)
    np.testing.assert_allclose(interface.phi[rim], distance, rtol=0, atol=0.01 * grid.spacing[0])
