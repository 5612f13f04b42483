"""Times one solve of `nonlinear-sphere` at 128^3 to 1e-8, set-up included, and saves that system for a peer."""

import json
import sys
import time

import numpy as np

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.linalg.operator import compress

case = load_case("nonlinear-sphere", 128)
simulation = gfm.Simulation(case.problem, dt=case.options["dt"], backend="cpu", solver=gfm.Gmres(1e-8))
simulation.step()
system, block = simulation._stepper.scalar.system, simulation._stepper.scalar.equation.free
solve = system.solve


def timed_solve(rhs, x, k):
    residual = block.zeros()
    system.operator.apply(x, residual, rhs)
    began = time.perf_counter()
    iterations = solve(rhs, x, k)
    print(json.dumps({"seconds": time.perf_counter() - began, "iterations": iterations}))
    matrix = compress(block, *system.operator.triplets(scaled=True), block.size)[block.nodes()][
        :, block.nodes()
    ].sorted_indices()
    np.savez(sys.argv[1], starts=matrix.indptr, columns=matrix.indices, values=matrix.data, rhs=residual[block.nodes()])
    return iterations


system.solve = timed_solve
simulation.step()
