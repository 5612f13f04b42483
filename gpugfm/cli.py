"""The `gpugfm` command. It imports the solver only once a command needs it."""

import contextlib
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from . import __version__
from .cases.examples import examples as shipped
from .errors import GpugfmError, InputError, choose

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A TOML file, or the name of an example.")]
Scheme = Annotated[str | None, typer.Option(help="cubic, sl-gfm or sl-bdf2.")]
Backend = Annotated[str | None, typer.Option(help="auto, cuda, cpu or numpy.")]
Preconditioner = Annotated[str | None, typer.Option(help="multigrid, ilu, jacobi or none.")]
Until = Annotated[float | None, typer.Option(help="The end time.")]
Conserve = Annotated[bool | None, typer.Option("--conserve/--no-conserve", help="Make the amount follow its balance.")]
Extension = Annotated[
    bool | None, typer.Option("--extension/--no-extension", help="Extend a u-dependent velocity off the interface.")
]
ExactInterface = Annotated[bool, typer.Option("--exact-interface", help="Prescribe the interface from [exact].")]
Picture = Annotated[Path | None, typer.Option("--plot", help="Save a picture to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]


def _say(text: str, error: bool = False) -> None:
    """Prints on the first rank. Control characters are escaped, so a user's text cannot drive the terminal."""
    from .parallel import is_first

    if is_first():
        stream = sys.stderr if error else sys.stdout
        plain = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
        print(
            plain.encode(stream.encoding or "utf-8", "backslashreplace").decode(stream.encoding or "utf-8"),
            file=stream,
            flush=True,
        )


def _show(value: Any) -> str:
    return (
        ", ".join(map(_show, value))
        if isinstance(value, list)
        else f"{value:.6g}"
        if isinstance(value, float)
        else str(value)
    )


def _table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    _say(
        "\n".join(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
        )
    )


@contextlib.contextmanager
def _progress(label: str) -> Iterator[Callable[[float], None] | None]:
    from .parallel import is_first

    if not (sys.stderr.isatty() and is_first()):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("setting up (kernels compile on first use)", total=1)
        yield lambda done: bar.update(task, completed=done, description=label)


def _version(asked: bool) -> None:
    if asked:
        print(f"gpugfm {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Convection and diffusion across a sharp, moving interface."""


@app.command()
def run(
    case: CaseName,
    cells: Annotated[int | None, typer.Option(help="Cells along x; the other axes keep their ratio to it.")] = None,
    until: Until = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the fields, the history and a checkpoint.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint in --out.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run in --out.")] = False,
    scheme: Scheme = None,
    backend: Backend = None,
    preconditioner: Preconditioner = None,
    conserve: Conserve = None,
    extension: Extension = None,
    exact_interface: ExactInterface = False,
    plot: Picture = None,
    as_json: Json = False,
) -> None:
    """Run a case."""
    from .cases.case import load_case
    from .cases.summary import run_case, with_flags

    flags = {"scheme": scheme, "backend": backend, "conserve": conserve, "extension": extension}
    chosen = with_flags(load_case(case, cells, exact_interface), until, preconditioner, **flags)
    with _progress("running") as progress:
        result, summary = run_case(chosen, out, resume, overwrite, progress)
    if as_json:
        _say(json.dumps(summary))
    else:
        summary["backend"] += f" ({summary.pop('backend_reason').rstrip('.')})"
        _table([[name, _show(value)] for name, value in summary.items()])
    if plot:
        result.plot(plot)
        _say(f"Saved {plot}", error=True)


@app.command()
def converge(
    case: CaseName,
    cells: Annotated[list[int] | None, typer.Option(help="The grids, as in --cells 40 80 160.")] = None,
    until: Until = None,
    scheme: Scheme = None,
    backend: Backend = None,
    preconditioner: Preconditioner = None,
    conserve: Conserve = None,
    extension: Extension = None,
    exact_interface: ExactInterface = False,
    plot: Picture = None,
    as_json: Json = False,
) -> None:
    """Errors, orders and iterations by grid, for a case with an [exact] table."""
    from .cases.case import load_case
    from .cases.summary import add_orders, run_case, with_flags
    from .parallel import is_first

    if not cells:
        own = load_case(case).problem.grid.cells[0]
        cells = [max(own // 2, 2), own, 2 * own]
    flags = {"scheme": scheme, "backend": backend, "conserve": conserve, "extension": extension}
    cases = [with_flags(load_case(case, n, exact_interface), until, preconditioner, **flags) for n in cells]
    if plot and not cases[0].exact:
        raise InputError("exact: is missing, and --plot needs it to draw the errors.")
    rows = []
    for n, chosen in zip(cells, cases, strict=True):
        with _progress(f"{n} cells") as progress:
            rows.append(run_case(chosen, progress=progress)[1])
    if cases[0].exact:
        add_orders(rows, cells)
    if as_json:
        _say(json.dumps(rows))
    else:
        measures = (
            {"error_u": ".2e", "order_u": ".2f", "error_phi": ".2e", "order_phi": ".2f"}
            if cases[0].exact
            else {"amount": ""}
        )
        forms = {
            "cells": "",
            **measures,
            **dict.fromkeys(cases[0].figures, ""),
            "iterations_mean": ".1f",
            "steps": "",
            "seconds": ".2f",
        }
        _say(f"{rows[0]['scheme']} on {rows[0]['backend']}. {rows[0]['backend_reason']}")
        _table(
            [
                list(forms),
                *(
                    [
                        "" if name not in row else format(row[name], form) if form else _show(row[name])
                        for name, form in forms.items()
                    ]
                    for row in rows
                ),
            ]
        )
    if plot and is_first():
        from .io.pictures import plot_convergence

        plot_convergence(rows, cells, plot)


@app.command()
def examples(name: Annotated[str | None, typer.Argument(help="The example to print.")] = None) -> None:
    """List the examples, or print one to start from."""
    import tomllib

    if name is None:
        _table([[key, tomllib.loads(path.read_text("utf-8"))["description"]] for key, path in shipped().items()])
    else:
        _say(shipped()[choose("example", name.lower(), shipped())].read_text("utf-8").rstrip())


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    component: Annotated[int, typer.Option(help="Which component of a vector u.")] = 0,
    animate: Annotated[bool, typer.Option(help="Also make an animation.")] = True,
) -> None:
    """Draw a run's last frame, its history and an animation, into its folder."""
    from .io.pictures import plot_run
    from .parallel import is_first

    if is_first():
        _say("\n".join(map(str, plot_run(folder, component, animate))))


@app.command()
def doctor(
    archs: Annotated[
        list[str] | None,
        typer.Option(
            "--compile", metavar="ARCH...", help="Compile every kernel for these GPUs, as in --compile sm_70 sm_90."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Say which backends work here and why not, and test each."""
    from .doctor import compile_report, examine

    if archs:
        kernels = compile_report(archs)
        if as_json:
            _say(json.dumps({"kernels": kernels}))
        else:
            _table([list(kernels[0]), *([_show(value) for value in kernel.values()] for kernel in kernels)])
        return
    report = examine()
    if as_json:
        _say(json.dumps(report))
    else:
        for name, entry in reversed(report["backends"].items()):
            state = "works" if entry["passed"] else "FAILS its self-test" if entry["available"] else "not available"
            facts = ", ".join(
                f"{key} {_show(value)}" for key, value in entry.items() if key not in ("available", "passed")
            )
            _say(f"{name}: {state}. {entry.get('reason') or facts}")
        _say(f"auto takes {report['auto']}.")
    if any(entry["available"] and not entry["passed"] for entry in report["backends"].values()):
        raise typer.Exit(1)


def _repeat_options(arguments: list[str]) -> list[str]:
    """Turns `--cells 40 80` into `--cells 40 --cells 80`, which is how the parser takes a list."""
    listed = {"converge": "--cells", "doctor": "--compile"}.get(arguments[0] if arguments else "")
    out: list[str] = []
    for word in arguments:
        if listed and out[-2:-1] == [listed] and (word.isdigit() or word.startswith("sm_")):
            out.append(listed)
        out.append(word)
    return out


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            _say(record.getMessage(), error=True)


def main(arguments: list[str] | None = None) -> None:
    logging.getLogger("gpugfm").handlers = [_Warnings()]
    try:
        app(_repeat_options(sys.argv[1:] if arguments is None else arguments), prog_name="gpugfm")
    except GpugfmError as error:
        _say(f"Error: {error}", error=True)
        if "mpi4py.MPI" in sys.modules:
            sys.modules["mpi4py.MPI"].Finalize()  # waits for the first rank to have printed
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
