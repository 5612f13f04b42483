"""Which backends work here, and whether they get a known answer right."""

import math
import platform
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .backends import NAMES, catalog, select
from .backends.cuda import import_cupy
from .cases.case import load_case
from .cases.examples import examples
from .errors import GpugfmError
from .model import PHASES, Dirichlet, Formula, Grid, Jump, Phase, Problem, validated
from .model.formula import by_phase, stack
from .simulation import solve
from .version import __version__

TOLERANCE = 1e-4


def self_test(backend: str, dimension: int = 2) -> tuple[Any, float]:
    """Carries a kinked, piecewise quadratic field, which the scheme should reproduce. Returns u and its error."""
    axes = "xyz"[:dimension]
    square = " + ".join(f"({axis} - 0.03 - 0.5 * t)^2" for axis in axes)
    problem = Problem(
        Grid((-1,) * dimension, (1,) * dimension, 16),
        f"{square.replace('0.5 * t', '0')} - 0.25",
        Phase(mu=3, initial=f"2 * ({square}) - 0.25", source=-12 * dimension),
        Phase(initial=square, source=-2 * dimension),
        velocity=(0.5,) * dimension,
        interface=Jump(flux=-5),
        walls=Dirichlet(square),
    )
    result = solve(problem, 0.1, backend=backend, dt=0.05)
    exact = sum((x - 0.08) ** 2 for x in problem.grid.coordinates())
    return result.u, float(np.abs(result.u - np.minimum(exact, 2 * exact - 0.25)).max())


def describe_device() -> dict[str, Any]:
    cupy = import_cupy()
    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(runtime.getDevice())
    return {
        "card": card["name"].decode(),
        "arch": f"sm_{card['major']}{card['minor']}",
        "memory_gb": round(card["totalGlobalMem"] / 1e9, 1),
        "driver": runtime.driverGetVersion(),
        "runtime": runtime.runtimeGetVersion(),
        "cupy": cupy.__version__,
    }


def examine() -> dict[str, Any]:
    report: dict[str, Any] = {"gpugfm": __version__, "python": platform.python_version(), "backends": {}}
    answers = {}
    for name in reversed(NAMES):
        entry: dict[str, Any] = report["backends"].setdefault(name, {"available": False, "passed": False})
        began = time.perf_counter()
        try:
            select(name)
            entry["available"] = True
            answers[name], error = self_test(name)
            gap = float(np.abs(answers[name] - answers.get("numpy", math.nan)).max())
            entry |= {"error": error, "difference_from_numpy": gap, "seconds": time.perf_counter() - began}
            entry["passed"] = error < TOLERANCE and gap < 1e-7
            entry |= describe_device() if name == "cuda" else {}
        except GpugfmError as failure:
            entry["reason"] = str(failure)
    report["auto"] = select("auto")[0].name
    return report


def _formula_kernels(problem: Problem) -> Iterator[tuple[Formula, tuple[str, ...]]]:
    """The formulas that a run of this problem may compile, each with the kernels about it."""
    given, on_nodes, at_points = validated(problem), "formula_on_nodes", "formula_at_points"
    for key, fields in given.fields.items():
        phase, _, name = key.partition(".")
        for k, field in enumerate(fields):
            if field.formula and phase not in PHASES:
                yield field.formula, (on_nodes, at_points) if key == "level_set" else (at_points,)
            elif field.formula:
                sides = [given.fields[f"{side}.{name}"] for side in PHASES]
                inside, outside = (side[k % len(side)].formula for side in sides)
                if inside and outside:
                    yield by_phase(inside, outside), (on_nodes,)
    if formulas := [field.formula for field in given.velocity if field.formula]:
        coupled = any(field.reads_u for field in given.velocity)
        yield stack(formulas), (on_nodes, at_points, "trace_coupled" if coupled else "trace_given")


def all_variants() -> dict[catalog.Variant, str]:
    """Every kernel in 2D and 3D, and those generated from the examples' formulas, with a name for each."""
    named = {variant: variant.call for dimension in (2, 3) for variant in catalog.variants(dimension)}
    for example in examples():
        problem = load_case(examples()[example]).problem
        for number, (formula, kernels) in enumerate(_formula_kernels(problem)):
            for variant in catalog.variants(problem.grid.dimension, formula):
                if variant.kernel.name in kernels and formula.variables | set(formula.outputs[1:]):
                    named.setdefault(variant, f"{variant.call} {example}:{number}")
    return named


def compile_report(archs: Sequence[str]) -> list[dict[str, Any]]:
    from .backends.offline import compile_all

    names = all_variants()
    columns, rows = ("name", "arch", "registers", "spill_bytes", "whole_grid"), []
    for one in compile_all(names, archs):
        rows.append((names[one.variant], one.arch, one.registers, one.spill_bytes, one.variant.kernel.sweeps_grid))
    return [dict(zip(columns, row, strict=True)) for row in rows]
