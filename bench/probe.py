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
from pathlib import Path

from threadpoolctl import threadpool_limits

import gpugfm as gfm
from gpugfm import benchmark
from gpugfm.backends import select
from gpugfm.benchmark import seconds_of
from gpugfm.cases.case import load_case


def triad_passes(simulation):
    return benchmark.triad_passes(simulation, benchmark.triad_timer(simulation._stepper.backend), 9)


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


def probe(cells, backend_name="cpu", steps=10, ratios=()):
    case, backend = load_case("nonlinear-sphere", cells), select(backend_name)[0]

    def make():
        return gfm.Simulation(case.problem, **case.options | {"backend": backend_name})

    simulation, nodes = make(), math.prod(case.problem.grid.shape)
    times = [seconds_of(simulation.step, backend) for _ in range(steps)][benchmark.SETTLING :]
    comm = simulation._stepper.block.comm
    return comm.rank, {
        "times": times,
        "iterations": statistics.mean(simulation._stepper.iterations),
        "seconds": statistics.median(times),
        "seconds_per_node": statistics.median(times) / nodes,
        "bytes_per_node": comm.allreduce([peak_bytes()], "max")[0] / nodes,
        **{ratio.__name__: ratio(simulation) for ratio in ratios},
        "stages": benchmark.stages(make, backend, 3) if cells <= 192 and steps <= 10 else {},
    }


if __name__ == "__main__":
    cells, *rest = (word for word in sys.argv[1:] if word != "--ratios")
    ratios = (triad_passes, gains_from_threads) if "--ratios" in sys.argv else ()
    rank, figures = probe(int(cells), *rest[:1], *map(int, rest[1:]), ratios=ratios)
    if rank == 0:
        print(json.dumps(figures))
