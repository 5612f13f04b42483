import itertools
import json
import statistics
from pathlib import Path
from typing import Annotated

import typer

from ..parallel import is_first
from . import options
from .terminal import backend_in_brief, say, show, table


def iterations(
    case: options.CaseName,
    cells: options.Grids = None,
    preconditioner: Annotated[list[str] | None, typer.Option(help="Any of multigrid, ilu, jacobi and none.")] = None,
    rtol: Annotated[float | None, typer.Option(help="The residual's reduction: the case's, or else 1e-8.")] = None,
    restart: options.Restart = None,
    steps: Annotated[int, typer.Option(min=1, help="The most steps of a case in time.")] = 3,
    dt: options.Dt = None,
    assembled: Annotated[bool | None, typer.Option(help="Multiply by the CSR matrix, not the stencil.")] = None,
    paper: Annotated[bool, typer.Option("--paper", help="Default to sl-gfm, ilu and an rtol of 1e-12.")] = False,
    scheme: options.Scheme = None,
    backend: options.Backend = None,
    export: Annotated[Path | None, typer.Option(help="A folder for each grid's last system, in Matrix Market.")] = None,
    plot: options.Picture = None,
    as_json: options.Json = False,
) -> None:
    """GMRES iterations and seconds, by grid and preconditioner."""
    from ..cases.case import load_case
    from ..cases.study import PAPER_RTOL, study
    from ..cases.summary import with_flags

    if paper:
        scheme, preconditioner, rtol = (
            scheme or "sl-gfm",
            preconditioner or ["ilu"],
            PAPER_RTOL if rtol is None else rtol,
        )
    solver, flags = {"rtol": rtol, "restart": restart, "assembled": assembled}, {"scheme": scheme, "backend": backend}
    loaded = [load_case(case, n) for n in cells] if cells else [load_case(case)]
    names = preconditioner or [loaded[0].options["solver"].preconditioner]
    pairs = itertools.product(loaded, names)
    cases = [with_flags(one, None, solver | {"preconditioner": name}, dt, **flags) for one, name in pairs]
    rows = []
    for k, chosen in enumerate(cases):
        stem = export / str(chosen.problem.grid.cells[0]) if export and k % len(names) == 0 else None
        rows.append(study(chosen, steps, stem))
    if as_json:
        say(json.dumps(rows))
    else:
        first = rows[0]
        product = "assembled" if first["assembled"] else "stencil"
        say(
            f"GMRES({first['restart']}) to {first['rtol']:g}, {product}, on {backend_in_brief(first)}. Means per solve:"
        )
        lines = [["cells", "preconditioner", "solves", "iterations", "most", "setup_seconds", "solve_seconds"]]
        for row in rows:
            counts = row["iterations"]
            words = row["cells"], row["preconditioner"], len(counts), f"{statistics.mean(counts):.1f}", max(counts)
            lines.append([*map(show, words), f"{row['setup_seconds']:.3g}", f"{row['solve_seconds']:.3g}"])
        table(lines)
    if plot and is_first():
        from ..io.pictures import plot_residuals

        plot_residuals(rows, plot)
