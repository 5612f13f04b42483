"""Measures steps of `nonlinear-sphere` in a process of its own, and prints JSON.

    python bench/probe.py CELLS [BACKEND]

Threads and peak memory belong to a process, so the benchmarks start this one as they need it.
"""

import json
import math
import re
import sys
import time
from collections import Counter
from pathlib import Path

import gpugfm as gfm
from gpugfm.backends.split import make_block
from gpugfm.backends.team import ALONE
from gpugfm.io.case import load_case
from gpugfm.linalg.vectors import Vectors

STAGES = {
    "ghosts": "ghost values",
    **dict.fromkeys(("closest", "transport", "sample", "pseudotime", "band", "fractions"), "level set and extension"),
    **dict.fromkeys(("advect", "formula", "trace", "walls"), "departure points, interpolation, source"),
    **dict.fromkeys(("closure", "rows"), "closure and cut rows"),
    **dict.fromkeys(("stencil", "multigrid", "vectors", "ilu"), "linear solve"),
}


def triad_seconds_per_node(backend):
    """a = b + s * c on the solver's own threads, over arrays far larger than any cache."""
    block = make_block(backend, ALONE, gfm.Grid((0, 0, 0), (1, 1, 1), 300), [False] * 3)
    vectors, (a, b, c) = Vectors(block), block.zeros(3) + 1
    times = []
    for _ in range(6):
        began = time.perf_counter()
        vectors.blend(a, 1.0, b, 3.0, c)
        backend.synchronize()
        times.append(time.perf_counter() - began)
    return min(times) / block.size


def peak_bytes():
    """Not getrusage's figure, which a process inherits from the one that started it."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def time_stages(backend, seconds, traffic):
    """From now on, adds each launch's time, and the bytes of the arrays that it is given, to its stage."""
    from gpugfm.backends.catalog import kernels

    bind = backend.bind

    def bind_timed(name, block, arguments, options):
        task, kernel = bind(name, block, arguments, options), kernels()[name]
        arrays = {id(value): value for value in arguments if hasattr(value, "nbytes")}.values()
        size = sum(array.nbytes for array in arrays if kernel.sweeps_grid or array.size % block.size)

        def timed():
            began = time.perf_counter()
            task()
            backend.synchronize()
            seconds[STAGES[kernel.file[:-3]]] += time.perf_counter() - began
            traffic[STAGES[kernel.file[:-3]]] += size

        return timed

    backend.bind = bind_timed


def probe(cells, backend_name="cpu", steps=3):
    case = load_case("nonlinear-sphere", cells)
    simulation = gfm.Simulation(case.problem, **case.options | {"backend": backend_name})
    backend, nodes, times, seconds, traffic = (
        simulation._backend,
        math.prod(case.problem.grid.shape),
        [],
        Counter(),
        Counter(),
    )
    time_stages(backend, seconds, traffic)
    for _ in range(1 + steps):
        seconds.clear()
        traffic.clear()
        began = time.perf_counter()
        simulation.step()
        backend.synchronize()
        times.append(time.perf_counter() - began)
    del backend.bind
    seconds["array code between kernels"] = times[-1] - sum(seconds.values())
    team = simulation._domain.block.team
    peak = team.reduce([peak_bytes()], "max")[0]
    del simulation
    return team.rank, {
        "seconds": min(times[1:]),
        "seconds_per_node": min(times[1:]) / nodes,
        "bytes_per_node": peak / nodes,
        "triad_passes": min(times[1:]) / nodes / triad_seconds_per_node(backend) if backend_name != "numpy" else None,
        "stages": {name: [value, traffic[name] / nodes] for name, value in seconds.items()},
    }


if __name__ == "__main__":
    rank, figures = probe(int(sys.argv[1]), *sys.argv[2:])
    if rank == 0:
        print(json.dumps(figures))
