"""The communicator of a run under MPI."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import GpugfmError
from .communicator import Communicator, T
from .failures import Watch

_OPERATIONS = {"sum": MPI.SUM, "min": MPI.MIN, "max": MPI.MAX}


def _cuda_aware() -> bool:
    """MPI has no portable query for this, so go by the switches that each implementation reads."""
    if "GPUGFM_CUDA_AWARE_MPI" in os.environ:
        return os.environ["GPUGFM_CUDA_AWARE_MPI"] == "1"
    switches = ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA", "OMPI_MCA_opal_cuda_support")
    return any(os.environ.get(name, "").lower() in ("1", "true") for name in switches)


class MpiCommunicator(Communicator):
    """Every wait goes through the watch, so that none outlasts a rank that it needs."""

    def __init__(self) -> None:
        self._world, self._watch = MPI.COMM_WORLD.Dup(), Watch()
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        machine = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = machine.Get_rank(), machine.Get_size()
        if "OMP_NUM_THREADS" not in os.environ and hasattr(os, "sched_getaffinity"):
            # Ranks that may run on the same cores share them out, or their threads would spin against each other.
            cores = os.sched_getaffinity(0)
            rivals = sum(bool(cores & other) for other in machine.allgather(cores))
            os.environ["OMP_NUM_THREADS"] = str(max(1, len(cores) // rivals))
        self._direct = _cuda_aware()

    def allreduce(self, values: Any, how: str = "sum") -> Any:
        values = np.array(values, dtype=np.float64, order="C")
        if how != "sum":  # MPI's extremes may drop a NaN
            values[np.isnan(values)] = np.inf if how == "max" else -np.inf
        self._watch.wait(self._world.Iallreduce(MPI.IN_PLACE, values, _OPERATIONS[how]))
        return values

    def allgather(self, value: T) -> list[T]:
        self._watch.wait(self._world.Ibarrier())
        return self._world.allgather(value)

    def exchange(self, pairs: Sequence[Sequence[Any]], neighbours: Sequence[int | None], backend: Any) -> None:
        staged, xp = backend.on_device and not self._direct, backend.xp
        sent, arrivals = [], []
        for end, (data, into) in enumerate(pairs):
            # An empty part is not sent: a device has no address for it, and both sides know its size.
            if (to := neighbours[end]) is not None and data.size:
                data = xp.ascontiguousarray(data)
                sent.append((backend.to_host(data) if staged else data, to, 2 + end))
            if (source := neighbours[1 - end]) is not None and into.size:
                direct = into.flags.c_contiguous and not staged
                buffer = into if direct else (np if staged else xp).empty(into.shape, into.dtype)
                arrivals.append((buffer, into, source, 2 + end))
        if not staged:
            backend.synchronize()  # MPI does not know of the stream that fills the buffers
        self._watch.peers.update(rank for rank in neighbours if rank is not None)
        requests = [(self._world.Irecv([buffer, MPI.BYTE], source, tag), source) for buffer, _, source, tag in arrivals]
        for request, partner in requests + [
            (self._world.Isend([data, MPI.BYTE], to, tag), to) for data, to, tag in sent
        ]:
            self._watch.wait(request, partner)
        for buffer, into, *_ in arrivals:
            if buffer is not into:
                into[...] = backend.asarray(buffer)

    def pass_on(self, array: Any, source: int, everywhere: bool) -> None:
        if everywhere:
            self._watch.wait(self._world.Ibcast([array, MPI.BYTE], source))
        elif source and self.rank in (0, source):
            start, partner = (self._world.Issend, 0) if self.rank else (self._world.Irecv, source)
            self._watch.wait(start([array, MPI.BYTE], partner, 1), partner)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.allreduce([failure is not None])[0]:
            shared = failure if isinstance(failure, GpugfmError | OSError | None) else GpugfmError(repr(failure))
            rank, first = next(pair for pair in enumerate(self.allgather(shared)) if pair[1] is not None)
            if rank and isinstance(first, GpugfmError):
                first = type(first)(f"On rank {rank}: {first}")
            raise failure or first  # type: ignore[misc]

    @contextmanager
    def abort_on_lone_error(self) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            self._watch.share(error)
            raise
