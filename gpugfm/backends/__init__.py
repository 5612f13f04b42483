"""Where kernels run. Nothing outside this package knows which backend is in use."""

import logging
from functools import cache

from ..errors import BackendError, choose
from .arguments import (
    Boxes,
    ByAxis,
    ByPhase,
    ClosureTables,
    CutArms,
    DepartureValues,
    Faces,
    GhostedField,
    Graph,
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


def select(name: str) -> tuple[Backend, str]:
    """The backend of this name, or for "auto" the first that works, with the reason for the choice."""
    if choose("backend", name, ("auto", *NAMES)) != "auto":
        return _start(name), "It was asked for."
    refusals = []
    for candidate in NAMES:
        try:
            backend = _start(candidate)
            break
        except BackendError as error:
            refusals.append(str(error))
    reason = " ".join(refusals) or "A GPU is available."
    _log.log(logging.WARNING if candidate == "numpy" else logging.INFO, "gpugfm runs on %s. %s", candidate, reason)
    return backend, reason
