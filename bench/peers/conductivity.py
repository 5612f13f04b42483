"""A rival's time to the conductivity of a saved image along x: python conductivity.py pyamg|taufactor FILE MU ANSWER.

The other phase has mu = 1. Each is stopped as soon as it is within 0.1% of the answer, which favours it.
"""

import json
import sys
import time

import numpy as np


class Close(Exception):
    pass


def pyamg(voxels, mu, answer):
    import pyamg
    from scipy import sparse

    mu, number = np.where(voxels, 1.0, mu), np.arange(voxels.size).reshape(voxels.shape)
    matrix = sparse.csr_matrix((mu.size, mu.size))
    for a in range(mu.ndim):
        i, j = (np.delete(number, end, a).ravel() for end in (-1, 0))
        c = 2 * mu.flat[i] * mu.flat[j] / (mu.flat[i] + mu.flat[j])
        matrix += sparse.csr_matrix((np.r_[c, c, -c, -c], (np.r_[i, j, i, j], np.r_[i, j, j, i])), matrix.shape)
    low, high = np.zeros((2, *mu.shape))
    low[0], high[-1] = 2 * mu[0], 2 * mu[-1]
    matrix, rhs = (matrix + sparse.diags((low + high).ravel())).tocsr(), high.ravel()

    def check(u):
        if abs(rhs @ (1 - u) * len(mu) ** 2 / mu.size / answer - 1) < 1e-3:
            raise Close

    began = time.perf_counter()  # its assembly is not counted
    try:
        pyamg.ruge_stuben_solver(matrix).solve(rhs, tol=1e-14, accel="cg", callback=check)
    except Close:
        return time.perf_counter() - began
    raise RuntimeError("PyAMG never came within 0.1%")


def taufactor(voxels, mu, answer):
    import taufactor
    import torch

    torch.set_num_threads(1)
    began = time.perf_counter()
    solver = taufactor.MultiPhaseSolver(np.where(voxels, 1, 2), {1: 1.0, 2: mu}, device="cpu")
    history = []
    while len(history) < 6 or abs(history[-1][1] / history[2 * len(history) // 3][1] - 1) > 1e-4:
        solver.converged = False
        solver.solve(iter_limit=solver.iter + 100, verbose=None, conv_crit=0)  # it finds its answer once in 100 sweeps
        history.append((time.perf_counter() - began, float(np.ravel(solver.D_eff)[0])))
    # Its walls lie half a voxel further out, so it is held to its own limit.
    assert abs(history[-1][1] / answer - 1) < 2 / len(voxels)
    off = [k for k, (_, value) in enumerate(history) if abs(value / history[-1][1] - 1) > 1e-3]
    return history[max(off, default=-1) + 1][0]


if __name__ == "__main__":
    name, file, mu, answer = sys.argv[1:]
    print(json.dumps({"seconds": globals()[name](np.load(file), float(mu), float(answer))}))
