"""The processes that share one problem. Alone, every collective operation is the identity."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from ..errors import BackendError

T = TypeVar("T")
# What MPICH and Intel MPI, Open MPI, MVAPICH and Slurm's srun tell their processes.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launched_size() -> int:
    """How many processes were started together. GPUGFM_MPI=0 makes each solve its own problem."""
    return 1 if os.environ.get("GPUGFM_MPI") == "0" else _from_launcher(_SIZES, 1)


def is_first() -> bool:
    """Whether this process is the one that prints. It is known before MPI starts."""
    return launched_size() == 1 or _from_launcher(_RANKS, 0) == 0


class Team:
    rank, size, local_rank, local_size = 0, 1, 0, 1

    def reduce(self, values: Any, how: str = "sum") -> Any:
        """The "sum", "min" or "max" over the ranks of a NumPy array."""
        return values

    def everyone(self, value: T) -> list[T]:
        return [value]

    def exchange(self, pairs: Sequence[Sequence[Any]], neighbours: Sequence[int | None], backend: Any) -> None:
        """For each end of an axis: sends a pair's first array that way, and receives its second from the other way."""
        raise AssertionError("a process on its own has no neighbours")

    def in_turn(self, value: T, receive: Callable[[T], None]) -> None:
        """Hands each rank's value to `receive` on the first rank, one at a time."""
        receive(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Around work without communication: an error on one rank is raised on all."""
        yield

    @contextmanager
    def abort_alone(self) -> Iterator[None]:
        """Around work with communication: an error that the other ranks do not share ends them."""
        yield


ALONE = Team()


@cache
def world() -> Team:
    if launched_size() == 1:
        return ALONE
    try:
        from .ranks import Ranks
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"Started as {launched_size()} MPI processes, but mpi4py cannot be loaded ({str(error)[:200]}). "
            "Install gpugfm's extra [mpi], or set GPUGFM_MPI=0 to run independent copies."
        ) from None
    return Ranks(launched_size())


def local_rank() -> int | None:
    """This process's number on its machine, or None when it runs alone."""
    return None if world() is ALONE else world().local_rank
