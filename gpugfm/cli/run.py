import json
from pathlib import Path
from typing import Annotated

import typer

from . import options
from .terminal import backend_in_brief, progress_bar, say, show, table


def run(
    case: options.CaseName,
    cells: Annotated[int | None, typer.Option(help="Cells along x; the other axes keep their ratio to it.")] = None,
    until: options.Until = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the fields, the history and a checkpoint.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint in --out.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in --out.")] = False,
    scheme: options.Scheme = None,
    backend: options.Backend = None,
    preconditioner: options.Preconditioner = None,
    rtol: options.Rtol = None,
    restart: options.Restart = None,
    dt: options.Dt = None,
    conserve: options.Conserve = None,
    extension: options.Extension = None,
    exact_interface: options.ExactInterface = False,
    plot: options.Picture = None,
    as_json: options.Json = False,
) -> None:
    """Run a case."""
    from ..cases.case import load_case
    from ..cases.summary import run_case, with_flags

    solver = {"preconditioner": preconditioner, "rtol": rtol, "restart": restart}
    flags = {"scheme": scheme, "backend": backend, "conserve": conserve, "extension": extension}
    chosen = with_flags(load_case(case, cells, exact_interface), until, solver, dt, **flags)
    with progress_bar("running") as progress:
        result, summary = run_case(chosen, progress, out, resume, overwrite)
    if as_json:
        say(json.dumps(summary))
    else:
        summary["backend"] = backend_in_brief(summary)
        hidden = ("backend_reason", "warnings", *chosen.report.aliases)
        table([[name, show(value)] for name, value in summary.items() if name not in hidden])
        for finding in summary.get("warnings", ()):
            say(f"Warning: {finding}")
    if plot:
        result.plot(plot)
        say(f"Saved {plot}", error=True)
