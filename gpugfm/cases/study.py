"""What `gpugfm iterations` does with a case: its linear solves, counted, timed and exported."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..backends import select
from ..diffusion.system import System, Timed
from ..errors import InputError
from ..io import files
from ..model import validated
from ..parallel import world
from ..result import Result
from ..steady import solve_steady
from .case import Case
from .summary import cells_in_brief, start_run

RTOL = 1e-8  # a count means little at the default tolerance, which changes with the grid and the preconditioner
PAPER_RTOL = 1e-12  # the paper states none; docs/solver-studies.md shows the fit to its table


def study(case: Case, steps: int, export: Path | None) -> dict[str, Any]:
    """The solves of a steady case, or of a run's first steps. `export` starts the names of the last one's files."""
    if export and world().size > 1:
        raise InputError("--export: needs the whole matrix, which no rank holds under MPI. Run on one process.")
    if validated(case.problem).flow:
        raise InputError(
            "flow: this study is of the solves for u alone. Use gpugfm converge --rtol 1e-8, or Result.iterations."
        )
    backend, settings = select(case.options["backend"])[0], case.options["solver"]
    seconds: list[tuple[float, float]] = []
    last: list[System] = []

    def report(system: System, setup: float, solve: float) -> None:
        seconds.append((setup, solve))
        last.extend([system] * (system not in last))

    options = case.options | {"solver": Timed(**vars(settings) | {"rtol": settings.rtol or RTOL}, report=report)}
    for _ in range(2):  # again if kernels were compiled, which would count as solving
        compiled = backend.compile_seconds
        last.clear()
        result = _solve(dataclasses.replace(case, options=options), steps)
        if not world().allreduce([backend.compile_seconds - compiled > 0.02 * np.sum(seconds)], "max")[0]:
            break
    if not result.iterations:
        raise InputError("run.until: the case takes no step, so there is no solve to count.")
    setup, solve = np.mean(seconds[-len(result.iterations) :], axis=0)
    row: dict[str, Any] = {"cells": cells_in_brief(result)}
    row |= {name: getattr(options["solver"], name) for name in ("preconditioner", "rtol", "restart", "assembled")}
    row |= {name: getattr(result, name) for name in ("scheme", "backend", "backend_reason", "steps", "iterations")}
    row |= {"residuals": [curve.tolist() for curve in result.residuals], "setup_seconds": setup, "solve_seconds": solve}
    if export:
        with backend.guard():
            stems = [export.with_name(export.name + f"-u{one.equation.first}" * (len(last) > 1)) for one in last]
            row["files"] = [path for pair in zip(last, stems, strict=True) for path in _export(*pair)]
    return row


def _solve(case: Case, steps: int) -> Result:
    if case.steady or case.until is None:
        return solve_steady(case.problem, **case.options)
    run = start_run(case)
    until = run.stepper.controller.plan(case.until)
    while run.time < until and run.stepper.steps < steps:
        run.stepper.step(until)
    return run.result()


def _export(system: System, stem: Path) -> list[str]:
    """Matrix Market files. The vectors have a column for each component."""
    backend, parts = system.block.backend, [system.linear_system(k) for k in range(system.equation.components)]
    contents = {"matrix": parts[0][0].get() if backend.on_device else parts[0][0]}
    for place, name in enumerate(("rhs", "guess"), 1):
        contents[name] = np.stack([backend.to_host(part[place]) for part in parts], axis=1)
    paths = [stem.with_name(f"{stem.name}-{name}.mtx") for name in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        with files.writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                scipy.io.mmwrite(file, content, precision=17, symmetry="general")
    return list(map(str, paths))
