import json
from typing import Annotated

import typer

from ..errors import InputError
from ..parallel import is_first
from . import options
from .terminal import backend_in_brief, progress_bar, say, show, table


def converge(
    case: options.CaseName,
    cells: Annotated[list[int] | None, typer.Option(help="The grids, as in --cells 40 80 160.")] = None,
    until: options.Until = None,
    scheme: options.Scheme = None,
    backend: options.Backend = None,
    preconditioner: options.Preconditioner = None,
    conserve: options.Conserve = None,
    extension: options.Extension = None,
    exact_interface: options.ExactInterface = False,
    plot: options.Picture = None,
    as_json: options.Json = False,
) -> None:
    """Errors, orders and iterations by grid, for a case with an [exact] table."""
    from ..cases.case import load_case
    from ..cases.summary import add_orders, run_case, with_flags

    if not cells:
        own = load_case(case).problem.grid.cells[0]
        cells = [max(own // 2, 2), own, 2 * own]
    flags = {"scheme": scheme, "backend": backend, "conserve": conserve, "extension": extension}
    cases = [with_flags(load_case(case, n, exact_interface), until, preconditioner, **flags) for n in cells]
    if plot and not cases[0].exact:
        raise InputError("exact: is missing, and --plot needs it to draw the errors.")
    rows = []
    for n, chosen in zip(cells, cases, strict=True):
        with progress_bar(f"{n} cells") as progress:
            rows.append(run_case(chosen, progress, out=None, resume=False, overwrite=False)[1])
    if cases[0].exact:
        add_orders(rows, cells)
    if as_json:
        say(json.dumps(rows))
    else:
        errors = {"error_u": ".2e", "order_u": ".2f", "error_phi": ".2e", "order_phi": ".2f"}
        forms = {"cells": "", **(errors if cases[0].exact else {"amount": ""}), **dict.fromkeys(cases[0].figures, "")}
        forms |= {"iterations_mean": ".1f", "steps": "", "seconds": ".2f"}
        say(f"{rows[0]['scheme']} on {backend_in_brief(rows[0])}")
        table([list(forms), *([show(row[name], forms[name]) if name in row else "" for name in forms] for row in rows)])
    if plot and is_first():
        from ..io.pictures import plot_convergence

        plot_convergence(rows, cells, plot)
