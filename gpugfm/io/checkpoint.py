"""Checkpoints: HDF5 with a format version. docs/output.md describes the format."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import __version__
from ..backends import Array
from ..backends.split import Piece, piece_of, scatter
from ..errors import GpugfmError, InputError
from ..linalg.gmres import Gmres
from ..model.problem import Problem
from ..parallel import Communicator, world
from ..scheme.clock import Memory
from ..scheme.state import State
from ..simulation import Simulation
from . import files
from .describe import Description, differences, rebuild, rebuild_fields

FORMAT = 1


def _fields(simulation: Simulation) -> dict[str, Array]:
    state = simulation._state
    fields = {"u": state.u, "change": state.change, "bend": simulation._bend, "phi": state.domain.interface.phi}
    return fields | simulation._scheme.stored()


@contextlib.contextmanager
def on_first_rank(comm: Communicator, opener: Any) -> Iterator[Any]:
    """Opens a file on the first rank, and gives the others None. A failure to open or close it reaches all."""
    with contextlib.ExitStack() as stack:
        with comm.sharing_errors():
            root = None if comm.rank else stack.enter_context(opener())
        yield root
        with comm.sharing_errors():
            stack.close()


def _store(root: h5py.File, name: str, shape: tuple[int, ...], piece: Piece) -> None:
    where, values = piece
    if name not in root:
        root.create_dataset(name, (*values.shape[: -len(shape)], *shape), values.dtype, fletcher32=True)
    root[name][(..., *where)] = values


def save(simulation: Simulation, path: str | os.PathLike[str]) -> None:
    block, description = simulation._domain.block, Description(simulation.problem)
    ledger = simulation._conserver.ledger if simulation._conserver else None
    record = {
        "problem": description.entries,
        "options": dataclasses.asdict(simulation._options),
        "time": simulation.time,
        "steps": simulation.steps,
        "initial": simulation._state.initial,
        "last_dt": simulation._last_dt,
        "tiny": simulation._domain.interface.tiny,
        "clock": dataclasses.asdict(simulation._clock.memory),
        "bounds": simulation._bounds.range.tolist(),
        "ledger": None if ledger is None else ledger.tolist(),
        "velocity": description.fields(simulation._scheme.flow.fields) if simulation._new_velocity else None,
    }
    with simulation._working(), on_first_rank(block.comm, lambda: files.create(Path(path))) as root:
        if root is not None:
            root.attrs.update(format="gpugfm checkpoint", format_version=FORMAT, gpugfm_version=__version__)
            root.create_dataset("record", data=np.frombuffer(json.dumps(record).encode(), np.uint8), fletcher32=True)
            root.create_dataset("iterations", data=np.array(simulation._iterations, dtype=np.int64))
            for digest, array in description.arrays.items():
                root.create_dataset(f"arrays/{digest}", data=array, fletcher32=array.ndim > 0)
        for name, field in _fields(simulation).items():
            block.exchange_halo(field)
            block.comm.gather_in_turn(
                piece_of(block, field), partial(_store, root, f"fields/{name}", simulation.problem.grid.shape)
            )


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    if not os.path.isfile(path):
        raise InputError(f"The checkpoint {str(path)!r} does not exist.")
    try:
        with h5py.File(path, "r", locking=False) as root:
            if root.attrs.get("format") != "gpugfm checkpoint":
                raise InputError(f"{str(path)!r} is not a gpugfm checkpoint.")
            if root.attrs["format_version"] > FORMAT:
                raise InputError(f"The checkpoint {str(path)!r} has the format of a later gpugfm. Upgrade.")
            yield root, json.loads(root["record"][...].tobytes())
    except GpugfmError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"The checkpoint {str(path)!r} is truncated or damaged, or is no checkpoint ({error!r:.200})."
        ) from None


def _flat(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key != "solver"} | {
        f"solver.{key}": value for key, value in options["solver"].items()
    }


def _forgotten(x: Any) -> Any:
    raise InputError("velocity: the callable given to set_velocity could not be stored. Call set_velocity again.")


def load(
    cls: type[Simulation], path: str | os.PathLike[str], problem: Problem | None, backend: str, options: Any = None
) -> Simulation:
    """A `problem` and `options`, if given, must be the ones that were stored."""
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}.")
    with world().abort_on_lone_error(), _reading(Path(path)) as (root, record):

        def array(digest: str) -> Any:
            return root["arrays"][digest][()]

        changed = differences(record["problem"], Description(problem).entries) if problem else []
        changed += differences(_flat(record["options"]), _flat(dataclasses.asdict(options))) if options else []
        if changed:
            raise InputError(f"Cannot resume from {str(path)!r}, since these have changed: {'; '.join(changed)}.")
        stored = record["options"] | {"solver": Gmres(**record["options"]["solver"])}
        simulation = cls(problem or rebuild(record["problem"], array), backend=backend, **stored)
        if record["velocity"] is not None:
            try:
                simulation.set_velocity(tuple(rebuild_fields("velocity", record["velocity"], array)) or None)
            except InputError:
                simulation.set_velocity(_forgotten)
        domain, state = simulation._domain, simulation._state
        with simulation._backend.guard():
            for name, field in _fields(simulation).items():
                if name != "bend" or name in root["fields"]:  # it is optional, since it only improves a first guess
                    scatter(domain.block, root["fields"][name], field)
            domain.interface.tiny = record["tiny"]
            domain.interface.locate()
            simulation._state = State(domain, record["time"], state.u, state.change, initial=record["initial"])
        simulation._steps, simulation._last_dt = record["steps"], record["last_dt"]
        simulation._iterations = root["iterations"][...].tolist()
        simulation._clock.memory = Memory(**record["clock"])
        simulation._bounds.restore(record["bounds"])
        if simulation._conserver and record["ledger"]:
            simulation._conserver.ledger = np.array(record["ledger"])
        simulation._resumed_from = Path(path).resolve().parent
        return simulation
