"""Sharp data and thin shapes in a flow."""

import math

import numpy as np

import gpugfm as gfm
from gpugfm.levelset import band


def drop(velocity, conserve, cells=80):
    phases, grid = (gfm.Phase(mu=0.01, initial=1), gfm.Phase(mu=0.05)), gfm.Grid((-2, -2), (2, 2), cells)
    problem = gfm.Problem(grid, "hypot(x + 0.5, y + 0.5) - 0.5", *phases, velocity, walls=gfm.Periodic())
    simulation, seen = gfm.Simulation(problem, dt=1.6 / cells, conserve=conserve), []
    start = simulation.result().amount()
    result = simulation.run(1, callback=lambda run: seen.append(run.result().u))
    assert np.min(seen) > -1e-3 and np.max(seen) < 1 + 1e-3
    return result.amount() / start - 1, result.amount("inside")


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
    interface = gfm.Simulation(problem, backend="cpu")._stepper.interface
    for _ in range(100):
        band.reinitialise(interface)
        interface.locate()
    x, y = interface.block.coordinates(interface.crossings.points)
    assert np.abs(interface.crossings.grad_phi_norm - 1).max() < 1e-3
    return np.abs(np.hypot(x - 0.3, y - 0.1) - 10).max()
