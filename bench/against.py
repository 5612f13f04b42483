"""Sets the time of a step, and the peak memory, against those of another checkout.

    python bench/against.py FOLDER CELLS [EXAMPLE [STEPS]]

A shared machine drifts, so the two take their steps in turn, each in a process of its own.
"""

import statistics
import subprocess
import sys
from pathlib import Path

STEPPER = """
import re, sys, time
import gpugfm

try:
    from gpugfm.cases.case import load_case
except ImportError:  # where release 6efccbc keeps it
    from gpugfm.io.case import load_case
case = load_case(sys.argv[1], int(sys.argv[2]))
simulation = gpugfm.Simulation(case.problem, **case.options | {"backend": "cpu"})
for _ in sys.stdin:
    began = time.perf_counter()
    simulation.step()
    seconds = time.perf_counter() - began
    time.sleep(seconds / 50)  # for its threads to stop spinning
    print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], flush=True)
"""


def step(process):
    print(file=process.stdin, flush=True)
    return [float(word) for word in process.stdout.readline().split()]


def main(other, cells, example="nonlinear-sphere", steps="30"):
    command, pipes = [sys.executable, "-c", STEPPER, example, cells], {"stdin": -1, "stdout": -1, "text": True}
    with (
        subprocess.Popen(command, cwd=other, **pipes) as there,
        subprocess.Popen(command, cwd=Path(__file__).parent.parent, **pipes) as here,
    ):
        pairs = [(step(here), step(there)) for _ in range(4 + int(steps))][4:]  # those compile, and start BDF2
    low, middle, high = statistics.quantiles(ours[0] / theirs[0] for ours, theirs in pairs)
    seconds = statistics.median(ours[0] for ours, _ in pairs)
    print(f"a step takes {seconds:.4g} s, {middle:.3f} times the other's (quartiles {low:.3f} and {high:.3f})")
    print(f"the peak memory is {pairs[-1][0][1] / pairs[-1][1][1]:.3f} times the other's")


if __name__ == "__main__":
    main(*sys.argv[1:])
