"""Measures steps of `nonlinear-sphere` in a process of its own, and prints JSON.

    python bench/probe.py CELLS [BACKEND [STEPS]] [--ratios]

Threads and peak memory belong to a process, so the benchmarks start this one as they need it.
With --ratios, further steps are set against the triad and against one thread.
"""

import json
import math
import re
import statistics
import sys
import time
from collections import Counter
from pathlib import Path

from threadpoolctl import threadpool_limits

import gpugfm as gfm
from gpugfm.backends import Block
from gpugfm.backends.catalog import kernels
from gpugfm.cases.case import load_case
from gpugfm.linalg.vectors import Vectors
from gpugfm.parallel.communicator import SERIAL
from gpugfm.parallel.decomposition import own_axes

STAGES = {
    **dict.fromkeys(("ghosts", "layer"), "ghost values"),
    **dict.fromkeys(("closest", "transport", "sample", "pseudotime"), "level set and extension"),
    **dict.fromkeys(("band", "fractions", "sliver", "cells"), "level set and extension"),
    **dict.fromkeys(("cubic", "history", "formula", "trace", "inflow"), "departure points, interpolation, source"),
    **dict.fromkeys(("closure", "rows", "contact", "network"), "closure and cut rows"),
    **dict.fromkeys(("stencil", "multigrid", "vectors", "ilu", "aggregation"), "linear solve"),
}


def seconds_of(task, backend):
    began = time.perf_counter()
    task()
    backend.synchronize()
    return time.perf_counter() - began


def triad_passes(simulation):
    """Steps over a = b + s * c on arrays far larger than any cache. A shared machine drifts, so the two alternate."""
    backend, nodes = simulation._stepper.backend, math.prod(simulation.problem.grid.shape)
    block = Block(backend, SERIAL, own_axes(SERIAL, gfm.Grid((0, 0, 0), (1, 1, 1), 300), [False] * 3))
    vectors, (a, b, c), passes = Vectors(block), block.zeros(3) + 1, []
    for _ in range(9):
        triads = [seconds_of(lambda: vectors.blend(a, 1.0, b, 3.0, c), backend) for _ in range(5)]
        passes.append(seconds_of(simulation.step, backend) / nodes / (statistics.median(triads) / block.size))
    return passes


def gains_from_threads(simulation):
    """A step on one thread over the next on all of them, which alternate for the same reason."""
    gains = []
    for _ in range(7):
        with threadpool_limits(1, "openmp"):
            alone = seconds_of(simulation.step, simulation._stepper.backend)
        gains.append(alone / seconds_of(simulation.step, simulation._stepper.backend))
    return gains


def peak_bytes():
    """Not getrusage's figure, which a process inherits from the one that started it."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def address(array):
    return array.data.ptr if hasattr(array.data, "ptr") else array.ctypes.data


def time_stages(backend, seconds, traffic):
    """From now on, adds each launch's time, and the bytes of the arrays that it is given, to its stage."""
    bind = backend.bind

    def bind_timed(name, block, arguments):
        task, kernel = bind(name, block, arguments), kernels()[name]
        arrays = {
            (address(value), value.size): value
            for value in backend._check(kernel, arguments)[0]
            if hasattr(value, "nbytes")
        }.values()
        size = sum(array.nbytes for array in arrays if kernel.sweeps_grid or array.size % block.size)

        def timed():
            seconds[STAGES[Path(kernel.file).stem]] += seconds_of(task, backend)
            traffic[STAGES[Path(kernel.file).stem]] += size

        return timed

    backend.bind = bind_timed


def probe(cells, backend_name="cpu", steps=10, ratios=()):
    case = load_case("nonlinear-sphere", cells)
    simulation = gfm.Simulation(case.problem, **case.options | {"backend": backend_name})
    backend, comm, nodes = (
        simulation._stepper.backend,
        simulation._stepper.block.comm,
        math.prod(case.problem.grid.shape),
    )
    seconds, traffic = Counter(), Counter()
    time_stages(backend, seconds, traffic)
    for _ in range(3):  # these compile, and start BDF2 and the first guess
        simulation.step()
    seconds.clear()
    traffic.clear()
    times = [seconds_of(simulation.step, backend) for _ in range(steps - 3)]
    seconds["array code between kernels"] = sum(times) - sum(seconds.values())
    return comm.rank, {
        "times": times,
        "iterations": statistics.mean(simulation._stepper.iterations),
        "seconds": statistics.median(times),
        "seconds_per_node": statistics.median(times) / nodes,
        "bytes_per_node": comm.allreduce([peak_bytes()], "max")[0] / nodes,
        "stages": {name: [value / len(times), traffic[name] / len(times) / nodes] for name, value in seconds.items()},
        **{ratio.__name__: ratio(simulation) for ratio in ratios},
    }


if __name__ == "__main__":
    cells, *rest = (word for word in sys.argv[1:] if word != "--ratios")
    ratios = (triad_passes, gains_from_threads) if "--ratios" in sys.argv else ()
    rank, figures = probe(int(cells), *rest[:1], *map(int, rest[1:]), ratios=ratios)
    if rank == 0:
        print(json.dumps(figures))
