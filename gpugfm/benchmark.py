"""A step's time on this machine, by stage and against the speed of its memory."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from .backends import Backend, Block, Task, select
from .backends.catalog import Kernel
from .cases.case import load_case
from .doctor import describe_device, self_test
from .linalg.vectors import Vectors
from .model import Grid
from .parallel.communicator import SERIAL
from .parallel.decomposition import own_axes
from .simulation import Simulation

STAGES = {  # by the start of a kernel's path
    "level set and extension": ("levelset", "motion", "backends/sample", "laws"),
    "ghost values": ("scalar/ghosts", "scalar/layer", "scalar/solution"),
    "closure and cut rows": ("diffusion",),
    "linear solve": ("linalg",),
    "departure points, interpolation, source": ("",),
}
BETWEEN = "between kernels"
SETTLING = 3  # steps that compile the kernels, and start BDF2 and the first guess
TRIAD_CELLS = 300  # 650 MB in all, far more than any cache
AGREEMENT = 1e-7


def seconds_of(task: Callable[[], object], backend: Backend) -> float:
    backend.synchronize()
    began = time.perf_counter()
    task()
    backend.synchronize()
    return time.perf_counter() - began


def triad_timer(backend: Backend) -> Callable[[], float]:
    """Gives a function that measures a = b + s * c, in seconds per entry."""
    cells = min(TRIAD_CELLS, int((backend.free_memory() / 100) ** (1 / 3)))
    block = Block(backend, SERIAL, own_axes(SERIAL, Grid((0, 0, 0), (1, 1, 1), cells), [False] * 3))
    vectors, (a, b, c) = Vectors(block), block.zeros(3) + 1
    return lambda: (
        statistics.median(seconds_of(lambda: vectors.blend(a, 1.0, b, 3.0, c), backend) for _ in range(5)) / block.size
    )


def triad_passes(simulation: Simulation, triad: Callable[[], float], steps: int) -> list[float]:
    """A shared machine drifts, so triads and steps alternate."""
    backend, nodes = select(simulation.backend)[0], math.prod(simulation.problem.grid.shape)
    return [seconds_of(simulation.step, backend) / nodes / triad() for _ in range(steps)]


def stages(make: Callable[[], Simulation], backend: Backend, steps: int) -> dict[str, tuple[float, float]]:
    """Per step of a new simulation: each stage's seconds, and the bytes per node of the arrays that it is given.

    It waits for each launch, which makes a device slower than it is.
    """
    seconds, traffic = Counter[str](), Counter[str]()

    def watch(kernel: Kernel, task: Task, values: list[Any]) -> Task:
        stage = next(name for name, starts in STAGES.items() if (kernel.home or kernel.file).startswith(starts))
        arrays = {id(value): value.nbytes for value in values if hasattr(value, "flags")}
        size = sum(arrays.values()) * kernel.sweeps_grid

        def timed() -> None:
            seconds.update({stage: seconds_of(task, backend)})
            traffic.update({stage: size})

        return timed

    vars(backend)["watch"] = watch
    try:
        simulation = make()
        for _ in range(SETTLING):
            simulation.step()
        seconds.clear()
        traffic.clear()
        whole = sum(seconds_of(simulation.step, backend) for _ in range(steps))
    finally:
        del vars(backend)["watch"]
    nodes = math.prod(simulation.problem.grid.shape)
    found = {name: (seconds[name] / steps, traffic[name] / steps / nodes) for name in STAGES}
    return found | {BETWEEN: ((whole - sum(seconds.values())) / steps, 0.0)}


def report(name: str, cells: int | None, steps: int) -> dict[str, Any]:
    """For `nonlinear-sphere`."""
    backend, reason = select(name)
    with backend.guard():
        gaps = [np.abs(self_test(backend.name, d)[0] - self_test("numpy", d)[0]).max() for d in (2, 3)]
        case = load_case("nonlinear-sphere", cells or {"cuda": 192, "cpu": 128, "numpy": 32}[backend.name])
        summary = {
            "backend": backend.name,
            "backend_reason": reason,
            **(describe_device() if backend.on_device else {}),
        }
        summary |= {"difference_from_numpy": float(max(gaps)), "passed": bool(max(gaps) < AGREEMENT)}

        def make() -> Simulation:
            return Simulation(case.problem, dt=case.options["dt"], backend=backend.name)

        by_stage, simulation, triad = stages(make, backend, steps), make(), triad_timer(backend)
        for _ in range(SETTLING):
            simulation.step()
        passes, per_entry = statistics.median(triad_passes(simulation, triad, steps)), triad()
    one_pass = per_entry * math.prod(case.problem.grid.shape)
    summary |= {"bandwidth_gb_per_s": 24e-9 / per_entry, "cells": case.problem.grid.cells[0]}
    summary |= {"step_seconds": passes * one_pass, "triad_passes": passes}
    return summary | {
        "stages": {name: {"seconds": one[0], "triad_passes": one[0] / one_pass} for name, one in by_stage.items()}
    }
