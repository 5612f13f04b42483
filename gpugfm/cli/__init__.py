"""The `gpugfm` command. It imports the solver only once a command needs it."""

import logging
import os
import re
import sys
import warnings
from typing import Annotated

import typer

from ..errors import GpugfmError, InputError
from ..parallel import SERIAL, Communicator, world
from ..version import __version__
from . import bench, converge, doctor, effective, examples, iterations, plot, run, upgrade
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
    upgrade.upgrade,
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


_ON_ALL_RANKS = ("run", "converge", "iterations", "effective", "doctor", "bench")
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
        self.said: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.said:
            self.said[record.getMessage()] = None
            say(record.getMessage(), error=True)

    def pass_on(self, comm: Communicator) -> None:
        """Prints what only other ranks have said."""
        for rank, messages in enumerate(comm.allgather(list(self.said))):
            for message in (one for one in messages if one not in self.said):
                self.said[message] = None
                say(f"Rank {rank}: {message}", error=True)
        comm.allgather(None)  # a launcher may end all ranks as soon as one exits with an error


def _invoke(arguments: list[str]) -> None:
    try:
        app(_repeat_options(arguments), prog_name="gpugfm")
    except SystemExit as ending:
        if ending.code:
            raise


def main(arguments: list[str] | None = None) -> None:
    arguments, log, heard = sys.argv[1:] if arguments is None else arguments, logging.getLogger("gpugfm"), _Warnings()
    log.handlers, status = [heard], 0
    try:  # the ranks meet first, so that from here on each can end the others
        comm = world() if arguments[:1] and arguments[0] in _ON_ALL_RANKS else SERIAL
    except GpugfmError as error:
        sys.exit(f"Error: {error}")
    try:
        with warnings.catch_warnings(), comm.abort_on_lone_error():
            warnings.showwarning = lambda message, *_, **__: log.warning("Warning: %s", message)
            _invoke(arguments)
    except GpugfmError as error:
        heard.said[f"Error: {re.sub(r'^On rank [0-9]+: ', '', str(error))}"] = None
        say(f"Error: {error}", error=True)
        status = 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    heard.pass_on(comm)
    raise SystemExit(status)
