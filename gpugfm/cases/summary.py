"""What `gpugfm run` and `gpugfm converge` do with a case."""

import dataclasses
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import select
from ..errors import InputError
from ..io import run as running
from ..io.history import row_of
from ..parallel import world
from ..result import Result
from ..simulation import Options, Simulation
from ..steady import solve_steady
from .case import Case


def with_flags(case: Case, until: float | None, preconditioner: str | None, **options: Any) -> Case:
    """The case with the command line's choices. None leaves the file's."""
    chosen = case.options | {name: value for name, value in options.items() if value is not None}
    if preconditioner is not None:
        chosen["solver"] = dataclasses.replace(chosen["solver"], preconditioner=preconditioner)
    if until is None and case.until is None and not case.steady:
        raise InputError("run.until: is missing. Give it, pass --until, or write steady = true under [run].")
    case = dataclasses.replace(case, options=chosen)
    return case if until is None else dataclasses.replace(case, until=until, steady=False)


def _simulation(case: Case, out: Path | None, resume: bool) -> Simulation:
    if out and resume and world().allgather(os.path.exists(out / running.CHECKPOINT))[0]:
        from ..io.checkpoint import load

        options = Options(**{name: value for name, value in case.options.items() if name != "backend"})
        return load(Simulation, out / running.CHECKPOINT, case.problem, case.options["backend"], options)
    return Simulation(case.problem, **case.options)


def run_case(
    case: Case,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[float], None] | None = None,
) -> tuple[Result, dict[str, Any]]:
    """The result and its summary. `progress` is told the fraction done after each step."""
    if resume and (out is None or overwrite or case.steady):
        raise InputError("--resume: continues a run in time in the folder given by --out, and excludes --overwrite.")
    with world().sharing_errors():
        if out and not overwrite and not (resume and os.path.exists(out / running.CHECKPOINT)):
            running.require_free(
                out,
                "pass --overwrite" + " (it has no checkpoint to resume from)" * resume + " or --resume" * (not resume),
            )
    backend = select(case.options["backend"])[0]
    began = time.perf_counter() - backend.compile_seconds
    if case.steady or case.until is None:
        result = solve_steady(case.problem, **case.options)
        if out:
            running.write_steady(result, out, case.text, overwrite)
    else:
        simulation, start, until = _simulation(case, out, resume), case.problem.start, case.until
        report = (lambda run: progress((run.time - start) / (until - start))) if progress else None
        running.run(simulation, until, every=case.every, out=out, overwrite=overwrite, callback=report, case=case.text)
        result = simulation.result()
        del simulation  # its memory is free for the measures
    seconds = time.perf_counter() - backend.compile_seconds - began
    cells = result.grid.cells
    summary = {
        "cells": cells[0] if len(set(cells)) == 1 else list(cells),
        "time": result.time,
        "steps": result.steps,
        "backend": result.backend,
        "backend_reason": result.backend_reason,
        "scheme": result.scheme,
        "iterations_mean": float(np.mean(result.iterations or 0)),
        "seconds": seconds,
        "amount": np.asarray(result.amount()).tolist(),
    }
    if case.exact:
        errors = case.exact.errors(result)
        if not all(map(math.isfinite, errors.values())):
            raise InputError(f"exact: is not finite on some node when t = {result.time:g}.")
        summary |= errors
    if case.figures or not case.exact:
        row = row_of(result._measures, result.steps, sum(result.iterations))
        summary |= {
            name: value
            for name, value in row.items()
            if name.startswith(("volume_inside", "amount_inside", "interface", "wall"))
        }
        summary |= {name: value for name, value in case.report(row).items() if name not in summary}
    return result, summary


def add_orders(rows: list[dict[str, Any]], cells: list[int]) -> None:
    for k in range(1, len(rows)):
        for name in ("u", "phi"):
            before, after = (row[f"error_{name}"] for row in rows[k - 1 : k + 1])
            if before > 0 and after > 0 and cells[k] != cells[k - 1]:
                rows[k][f"order_{name}"] = math.log(before / after) / math.log(cells[k] / cells[k - 1])
