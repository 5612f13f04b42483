"""What axisymmetry saves and what further species cost, as ratios in one run."""

import statistics
import time
from functools import partial

import numpy as np

import gpugfm as gfm


def seconds_of(task):
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def drop(cells, revolved):
    grid = gfm.Grid((0, -1), (1, 1), (cells // 2, cells), True) if revolved else gfm.Grid((-1,) * 3, (1,) * 3, cells)
    shape, flow = ("hypot(x, y + 0.2) - 0.5", (0, 1)) if revolved else ("hypot(x, y + 0.2, z) - 0.5", (0, 1, 0))
    phases = gfm.Phase(mu=0.05, initial=1), gfm.Phase(mu=0.1)
    return gfm.Problem(grid, shape, *phases, flow, gfm.Jump(partition=2), gfm.Neumann())


def test_an_axisymmetric_run_against_the_3d_run(row, once):
    def inside(cells, revolved):
        return gfm.solve(drop(cells, revolved), 0.3, dt=0.64 / cells, backend="cpu").amount("inside")

    for revolved in (True, False):  # to compile the kernels
        inside(32, revolved)
    runs = [[seconds_of(partial(inside, 128, revolved)) for revolved in (True, False)] for _ in range(5)]
    (section, _), (body, _) = runs[0]
    errors = np.abs(np.array([section, body]) / once(inside, 512, True) - 1)
    row("Axisymmetric and 3D at 128 cells: the larger error, against 512", errors.max(), str(errors), most=1e-3)
    ratios = sorted(round(slow / quick, 1) for (_, quick), (_, slow) in runs)
    row("Time of 3D over axisymmetric", statistics.median(ratios), str(ratios), least=30)


def test_a_step_with_four_species_over_one_with_one(row, once):
    def simulation(count):
        scales = np.array([1, 0.5, 2, 1.5][:count])
        phases = gfm.Phase(mu=tuple(0.01 * scales), initial=1), gfm.Phase(mu=tuple(0.02 * scales[::-1]))
        law, swirl = gfm.Jump(partition=tuple(2 * scales)), ("-y", "x", "0.3 * sin(t)")
        problem = gfm.Problem(
            gfm.Grid((-1,) * 3, (1,) * 3, 96), "hypot(x - 0.2, y, z) - 0.5", *phases, swirl, law, gfm.Neumann()
        )
        return gfm.Simulation(problem, dt=0.02, backend="cpu")

    one, four = simulation(1), once(simulation, 4)
    ratios = [seconds_of(four.step)[1] / seconds_of(one.step)[1] for _ in range(16)][7:]
    row("A step with four species over one with one", statistics.median(ratios), most=3.2)
