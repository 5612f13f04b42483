"""The MPI ranks that share a problem, and how the box is split among them."""

import logging
from functools import cache

from ..errors import BackendError
from .communicator import SERIAL, Communicator
from .launch import guard_start, launched_rank, launched_size


@cache
def world() -> Communicator:
    if (size := launched_size()) == 1:
        return SERIAL
    alone = "GPUGFM_MPI=0 to run independent copies"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        message = (
            f"Started as one of {size or 'perhaps several'} MPI processes, but mpi4py cannot be loaded "
            f"({str(error)[:200]}). Install gpugfm's extra [mpi], or set {alone}."
        )
        if size or launched_rank():
            raise BackendError(message) from None
        logging.getLogger("gpugfm").warning(message)  # if there is another rank, it refuses
        return SERIAL
    seen = MPI.COMM_WORLD.Get_size()
    if seen != (size or seen) or seen <= launched_rank():
        raise BackendError(
            f"Started as one of {size or 'several'} processes, but MPI sees {seen}. "
            f"Use the launcher of the MPI library that mpi4py loads, or set {alone}."
        )
    from .mpi import MpiCommunicator

    return MpiCommunicator() if seen > 1 else SERIAL


def has_started() -> bool:
    return world.cache_info().currsize > 0


def is_first() -> bool:
    """Whether this process is the one that prints. It is known before MPI starts."""
    return world().rank == 0 if has_started() else launched_size() == 1 or launched_rank() == 0


if launched_size() != 1:
    guard_start(has_started)
