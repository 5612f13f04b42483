import json
from typing import Annotated

import typer

from . import options
from .terminal import backend_in_brief, say, show, table


def bench(
    backend: options.Backend = None,
    cells: Annotated[
        int | None, typer.Option(min=8, help="Along each axis; by default 192 on a GPU and 128 on a CPU.")
    ] = None,
    steps: Annotated[int, typer.Option(min=1, help="How many steps to time.")] = 5,
    as_json: options.Json = False,
) -> None:
    """Check a backend against numpy, and time a 3D step against the speed of memory."""
    from ..benchmark import report

    summary = report(backend or "auto", cells, steps)
    if as_json:
        say(json.dumps(summary))
    else:
        summary["backend"] = backend_in_brief(summary)
        table(
            [[name, show(value, ".3g")] for name, value in summary.items() if name not in ("backend_reason", "stages")]
        )
        say("")
        rows = [[name, *(show(value, ".3g") for value in one.values())] for name, one in summary["stages"].items()]
        table([["stage", "seconds", "triad passes"], *rows])
    if not summary["passed"]:
        raise typer.Exit(1)
