"""The `gpugfm` command. It imports the solver only once a command needs it."""

import logging
import os
import re
import sys
import warnings
from typing import Annotated

import typer

from ..errors import GpugfmError, InputError
from ..version import __version__
from . import bench, converge, doctor, effective, examples, iterations, plot, run
from .terminal import say

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    converge.converge,
    iterations.iterations,
    effective.effective,
    examples.examples,
    plot.plot,
    doctor.doctor,
    bench.bench,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"gpugfm {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")


@app.callback()
def _main(version: Annotated[bool, _VERSION] = False) -> None:
    """Convection and diffusion across a sharp, moving interface."""


_LISTS = {  # by command, the options that take several words, and what those look like
    "converge": {"--cells": r"\d+"},
    "iterations": {"--cells": r"\d+", "--preconditioner": "multigrid|ilu|jacobi|none"},
    "doctor": {"--compile": r"\d+|sm_.*"},
}


def _repeat_options(arguments: list[str]) -> list[str]:
    """Turns `--cells 40 80` into `--cells 40 --cells 80`, which is how the parser takes a list."""
    listed = _LISTS.get(arguments[0] if arguments else "", {})
    out: list[str] = []
    for word in arguments:
        if len(out) > 1 and out[-2] in listed and re.fullmatch(listed[out[-2]], word):
            out.append(out[-2])
        out.append(word)
    return out


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            say(record.getMessage(), error=True)


def main(arguments: list[str] | None = None) -> None:
    log = logging.getLogger("gpugfm")
    log.handlers = [_Warnings()]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("Warning: %s", message)
            app(_repeat_options(sys.argv[1:] if arguments is None else arguments), prog_name="gpugfm")
    except GpugfmError as error:
        say(f"Error: {error}", error=True)
        if "mpi4py.MPI" in sys.modules:
            sys.modules["mpi4py.MPI"].Finalize()  # waits for the first rank to have printed
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
