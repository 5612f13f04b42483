import json
from typing import Any

from ..errors import InputError
from ..parallel import is_first
from . import options
from .terminal import backend_in_brief, progress_bar, say, show, table

MEASURES = ("amount", "volume", "interface", "wall", "centroid", "mean_velocity")  # how their names in a summary start


def converge(
    case: options.CaseName,
    cells: options.Grids = None,
    until: options.Until = None,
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
    """Errors, orders and iterations by grid. With no [exact] table, the errors are estimated."""
    from ..cases.case import load_case
    from ..cases.convergence import add_estimates, add_orders, largest_change
    from ..cases.summary import run_case, with_flags

    if not cells:
        own = load_case(case).problem.grid.cells[0]
        cells = [max(own // 2, 2), own, 2 * own]
    solver = {"preconditioner": preconditioner, "rtol": rtol, "restart": restart}
    flags = {"scheme": scheme, "backend": backend, "conserve": conserve, "extension": extension}
    cases = [with_flags(load_case(case, n, exact_interface), until, solver, dt, **flags) for n in cells]
    if not (exact := cases[0].exact):
        cells, cases = (list(part) for part in zip(*sorted(dict(zip(cells, cases, strict=True)).items()), strict=True))
        if plot and len(cells) < 2:
            raise InputError("--plot: needs two grids or more, since the case has no [exact] table.")
    rows: list[dict[str, Any]] = []
    coarser = None
    for n, chosen in zip(cells, cases, strict=True):
        with progress_bar(f"{n} cells") as progress:
            result, row = run_case(chosen, progress, out=None, resume=False, overwrite=False)
        rows.append(row | ({"change_u": largest_change(coarser, result)} if coarser else {}))
        coarser = None if exact else result
        del result
    report = cases[0].report
    numbers = [name for name in rows[0] if name.startswith(MEASURES) or name in (*report.names, *report.aliases)]
    if exact:
        add_orders(rows, cells)
    else:
        add_estimates(rows, cells, numbers)
        if len(cells) < 3:
            say("Warning: an order and an error estimate need three grids.", error=True)
        if not cases[0].steady and cases[0].options["dt"] and cases[0].options["dt"] == cases[-1].options["dt"]:
            say("Warning: dt is the same on every grid, so the estimates leave out its error. Try --dt auto.", True)
    if as_json:
        say(json.dumps(rows))
    else:
        _print(rows, report.names, [] if exact else [name for name in numbers if name not in report.aliases])
    if plot and is_first():
        from ..io.pictures import plot_convergence

        plot_convergence(rows, cells, plot)


def _print(rows: list[dict[str, Any]], figures: tuple[str, ...], estimated: list[str]) -> None:
    errors = {"error_u": ".2e", "order_u": ".2f", "error_phi": ".2e", "order_phi": ".2f"}
    forms = {"cells": "", **({"amount": "", "change_u": ".2e"} if estimated else errors), **dict.fromkeys(figures, "")}
    forms |= {"iterations_mean": ".1f", "steps": "", "seconds": ".2f"}
    say(f"{rows[0]['scheme']} on {backend_in_brief(rows[0])}")
    table([list(forms), *([show(row[name], forms[name]) if name in row else "" for name in forms] for row in rows)])
    if estimated and "order_u" in (last := rows[-1]):
        say("\nOn the finest grid, by Richardson extrapolation. A dash: the changes fit no order.")
        parts = {"": "", "order_": ".2f", "estimate_": ".1e", "limit_": ""}
        lines = [["", "value", "order", "error", "limit"]]
        for name in ("u", *estimated):
            found = (show(last.get(part + name, ""), form).replace("None", "-") for part, form in parts.items())
            lines.append([name, *found])
        table(lines)
