"""The MPI ranks that share a problem, and how the box is split among them."""

import os
from functools import cache

from ..errors import BackendError
from .communicator import SERIAL, Communicator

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


@cache
def world() -> Communicator:
    if launched_size() == 1:
        return SERIAL
    try:
        from .mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"Started as {launched_size()} MPI processes, but mpi4py cannot be loaded ({str(error)[:200]}). "
            "Install gpugfm's extra [mpi], or set GPUGFM_MPI=0 to run independent copies."
        ) from None
    return MpiCommunicator(launched_size())
