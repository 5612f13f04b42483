"""The loop of a run: output times, the output folder, checkpoints and signals."""

import contextlib
import json
import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, brief
from ..model.checks import positive
from ..parallel import Communicator
from ..result import Result
from ..scheme.measures import Measures
from ..simulation import MOST_STEPS, Simulation

FIELDS, HISTORY, CHECKPOINT = "fields.vtkhdf", "history.csv", "checkpoint.h5"
CHECKPOINT_SECONDS = 600.0


def require_free(folder: Path, advice: str) -> None:
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise InputError(f"out: {str(folder)!r} is a file, not a folder.")
    if any(os.path.exists(folder / name) for name in (FIELDS, HISTORY, CHECKPOINT)):
        raise InputError(f"out: {str(folder)!r} holds an earlier run. Choose another folder, or {advice}.")


@contextlib.contextmanager
def claimed(folder: Path, comm: Communicator, keep: bool, overwrite: bool) -> Iterator[None]:
    """Makes the folder and holds it against other runs. Unless it is to be kept, it must hold no run."""
    from . import files

    with contextlib.ExitStack() as stack:
        with comm.sharing_errors(), files.writing(folder):
            if not comm.rank:
                if not (keep or overwrite):
                    require_free(folder, "pass overwrite=True")
                folder.mkdir(parents=True, exist_ok=True)
                if os.name == "posix":
                    handle = os.open(folder, os.O_RDONLY)
                    stack.callback(os.close, handle)
                    if not files.lock(handle):
                        raise InputError(f"out: another run is writing to {str(folder)!r}.")
                for name in () if keep else (CHECKPOINT, FIELDS, HISTORY):
                    (folder / name).unlink(missing_ok=True)
        yield


class Recorder:
    """Writes a checkpoint after the frames and rows that it covers, and on resuming drops any beyond it."""

    def __init__(self, simulation: Simulation, folder: Path, case: str | None, resumed: bool) -> None:
        from . import history, series
        from .describe import Description

        self.simulation, self.folder, self.comm = simulation, folder, simulation._domain.block.comm
        self.case = case or json.dumps(Description(simulation.problem).entries)
        self._solves = len(simulation._iterations)
        found: tuple[Any, Any] = (None, None)
        with self.comm.sharing_errors():
            if resumed and not self.comm.rank:
                frames = series.cut_after(folder / FIELDS, simulation.time) if (folder / FIELDS).exists() else None
                found = frames, history.cut_after(folder / HISTORY, simulation.steps)
        self._last_frame, self._last_row = self.comm.allgather(found)[0]
        self._saved_at = time.monotonic()
        if not resumed:
            self.checkpoint()
        self.record(frame=self._last_frame is None, save=False)

    def record(self, frame: bool, save: bool) -> None:
        from . import history, series

        simulation = self.simulation
        if self._last_row != simulation.steps:
            with simulation._working():
                row = history.row_of(
                    Measures(simulation._state), simulation.steps, sum(simulation._iterations[self._solves :])
                )
            with self.comm.sharing_errors():
                if not self.comm.rank:
                    history.append(self.folder / HISTORY, row)
            self._last_row, self._solves = simulation.steps, len(simulation._iterations)
        if frame and self._last_frame != simulation.time:
            series.append(self.folder / FIELDS, simulation.result(), self.case, new=self._last_frame is None)
            self._last_frame = simulation.time
        if save or self.comm.allreduce([time.monotonic() - self._saved_at > CHECKPOINT_SECONDS], "max")[0]:
            self.checkpoint()

    def checkpoint(self) -> None:
        self.simulation.save(self.folder / CHECKPOINT)
        self._saved_at = time.monotonic()


def write_steady(result: Result, folder: Path, case: str, overwrite: bool) -> None:
    from . import history, series

    with claimed(folder, result._comm, False, overwrite):
        series.append(folder / FIELDS, result, case, new=True)
        row = history.row_of(result._measures, 0, sum(result.iterations))
        with result._comm.sharing_errors():
            if not result._comm.rank:
                history.append(folder / HISTORY, row)


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects SIGINT and SIGTERM, so that the step can end and be saved. A second SIGINT stops at once."""
    caught: list[int] = []

    def note(number: int, frame: Any) -> None:
        if signal.SIGINT in caught and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _next_stop(simulation: Simulation, until: float, every: float | None) -> float:
    """The next multiple of `every`, unless it would leave only a sliver before `until`."""
    if every is None:
        return until
    start = simulation.problem.start
    stop = start + every * (math.floor((simulation.time - start) / every + 1e-6) + 1)
    return stop if until - stop > min(simulation._options.dt or every / 10, every) / 2 else until


def run(
    simulation: Simulation,
    until: float,
    *,
    every: float | None,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    callback: Callable[[Simulation], object] | None,
    case: str | None = None,
) -> None:
    until, comm = simulation._plan(until), simulation._domain.block.comm
    if every is not None and (until - simulation.time) / positive("every", every) > MOST_STEPS:
        raise InputError(f"every: {every:g} would give more than {MOST_STEPS:g} frames.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback: expected a function of the simulation, got {brief(callback)}.")
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out: expected a folder's path, got {brief(out)}.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(comm.abort_on_lone_error())
        recorder, caught = None, []
        if out is not None:
            folder = Path(out)
            resumed = simulation._resumed_from == folder.resolve() and not overwrite
            stack.enter_context(claimed(folder, comm, resumed, overwrite))
            caught = stack.enter_context(_deferred_signals())
            recorder = Recorder(simulation, folder, case, resumed)
            simulation._resumed_from = folder.resolve()
        while simulation.time < until:
            stop = _next_stop(simulation, until, every)
            simulation._step_towards(stop)
            if callback:
                callback(simulation)
            if recorder:
                number = int(comm.allreduce([max(caught, default=0)], "max")[0])
                recorder.record(frame=simulation.time == stop, save=simulation.time == stop or number > 0)
                if number:
                    logging.getLogger("gpugfm").warning(
                        "Stopped at t = %g, with a checkpoint to resume from.", simulation.time
                    )
                    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
