"""Where kernels run. Nothing outside this package knows which backend is in use."""

import logging
from functools import cache

from ..errors import BackendError, choose
from ..parallel import world
from .arguments import (
    Boxes,
    ByAxis,
    ByPhase,
    ClosureTables,
    CutArms,
    DepartureValues,
    EdgeField,
    Faces,
    GhostedField,
    Graph,
    Heavy,
    IluFactors,
    Members,
    Sweep,
    Transfer,
)
from .base import Backend, Task
from .block import Block
from .fusion import Totals
from .layout import Array
from .nodelist import NodeList

NAMES = ("cuda", "cpu", "numpy")
_log = logging.getLogger("gpugfm")


@cache
def _start(name: str) -> Backend:
    if name == "cuda":
        from .cuda import CudaBackend

        return CudaBackend()
    if name == "cpu":
        from .cpu import CpuBackend

        return CpuBackend()
    from .numpy import NumpyBackend

    return NumpyBackend()


def _start_on_all_ranks(name: str) -> tuple[Backend | BackendError, bool]:
    """The backend or its refusal, and whether the ranks differed."""
    comm = world()
    try:
        started: Backend | BackendError = _start(name)
    except BackendError as error:
        started = error
    refusals = comm.allgather(str(started) if isinstance(started, BackendError) else None)
    unable = [rank for rank, refusal in enumerate(refusals) if refusal is not None]
    if 0 < len(unable) < comm.size:
        others = f" and {len(unable) - 1} more" * (len(unable) > 1)
        return BackendError(f"On rank {unable[0]}{others} of {comm.size}: {refusals[unable[0]]}"), True
    if isinstance(started, Backend) and comm.size > 1:
        started.meet(comm)
    return started, False


def select(name: str) -> tuple[Backend, str]:
    """The backend of this name, or for "auto" the first that works on all ranks, with the reason for the choice."""
    asked, refusals, uneven = choose("backend", name, ("auto", *NAMES)) != "auto", [], False
    for candidate in (name,) if asked else NAMES:
        backend, differed = _start_on_all_ranks(candidate)
        if isinstance(backend, Backend):
            break
        refusals.append(str(backend))
        uneven |= differed
    if isinstance(backend, BackendError):
        raise backend
    if asked:
        return backend, "It was asked for."
    reason = " ".join(refusals) or "A GPU is available."
    level = logging.WARNING if candidate == "numpy" or uneven else logging.INFO
    _log.log(level, "gpugfm runs on %s. %s", candidate, reason)
    return backend, reason
