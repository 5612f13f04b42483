"""Measures that need a process of their own, printed as JSON.

python bench/flow_probe.py bubble FOLDER NUMBER CELLS
python bench/flow_probe.py step
"""

import json
import statistics
import sys
import time
from pathlib import Path

import flows
import numpy as np
import psutil
import steps

import gpugfm as gfm
from gpugfm import benchmark
from gpugfm.backends import select


def bubble(folder, number, cells):
    """The L1 error of the rise velocity, the change of volume, and the seconds."""
    reference, times = (
        np.genfromtxt(Path(folder) / f"hysing-{number}.csv", delimiter=",", names=True),
        np.arange(1, 31) / 10,
    )
    compiled, began = select("cpu")[0].compile_seconds, time.perf_counter()
    simulation = gfm.Simulation(flows.bubble(int(number), int(cells)), backend="cpu")
    speeds = [simulation.run(until).mean_velocity("inside")[1] for until in times]
    seconds = time.perf_counter() - began - select("cpu")[0].compile_seconds + compiled
    expected = np.interp(times, reference["time"], reference["rise_velocity"])
    return (
        abs(speeds - expected).sum() / expected.sum(),
        simulation.result().volume("inside") / (np.pi / 32) - 1,
        seconds,
    )


def step():
    """Triad passes, and the peak bytes per node."""
    before, simulation = psutil.Process().memory_info().rss, steps.simulation("bubble", "cpu", 128)
    for _ in range(6):
        simulation.step()
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return statistics.median(benchmark.triad_passes(simulation, benchmark.triad_timer(select("cpu")[0]), 9)), (
        peak - before
    ) / 129**3


if __name__ == "__main__":
    print(json.dumps({"bubble": bubble, "step": step}[sys.argv[1]](*sys.argv[2:])))
