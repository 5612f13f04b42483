"""The communicator of a run under MPI."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import BackendError, GpugfmError
from .communicator import Communicator, T

_OPERATIONS = {"sum": MPI.SUM, "min": MPI.MIN, "max": MPI.MAX}
_PATIENCE = 10.0  # seconds that a failed rank waits for the others to fail with it


def _cuda_aware() -> bool:
    """MPI has no portable query for this, so go by the switches that each implementation reads."""
    if "GPUGFM_CUDA_AWARE_MPI" in os.environ:
        return os.environ["GPUGFM_CUDA_AWARE_MPI"] == "1"
    switches = ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA", "OMPI_MCA_opal_cuda_support")
    return any(os.environ.get(name, "").lower() in ("1", "true") for name in switches)


class MpiCommunicator(Communicator):
    def __init__(self, expected: int) -> None:
        self._world = MPI.COMM_WORLD.Dup()
        self._failures = MPI.COMM_WORLD.Dup()
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        if self.size != expected:
            raise BackendError(
                f"Started as {expected} processes, but MPI sees {self.size}. "
                "Use the mpiexec of the MPI library that mpi4py loads."
            )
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
        self._world.Allreduce(MPI.IN_PLACE, values, _OPERATIONS[how])
        return values

    def allgather(self, value: T) -> list[T]:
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
        requests = [self._world.Irecv([buffer, MPI.BYTE], source, tag) for buffer, _, source, tag in arrivals]
        MPI.Request.Waitall(requests + [self._world.Isend([data, MPI.BYTE], to, tag) for data, to, tag in sent])
        for buffer, into, *_ in arrivals:
            if buffer is not into:
                into[...] = backend.asarray(buffer)

    def gather_in_turn(self, value: T, receive: Callable[[T], None]) -> None:
        with self.sharing_errors():
            if self.rank:
                self._world.ssend(value, 0, 1)
                return
            failure = None
            for rank in range(self.size):
                part = self._world.recv(source=rank, tag=1) if rank else value
                try:
                    if failure is None:
                        receive(part)
                except Exception as error:  # the others are still waiting to send
                    failure = error
            if failure:
                raise failure

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.allreduce([failure is not None])[0]:
            shared = failure if isinstance(failure, GpugfmError | OSError | None) else GpugfmError(repr(failure))
            first = next(error for error in self.allgather(shared) if error is not None)
            raise failure or first

    @contextmanager
    def abort_on_lone_error(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            request, deadline = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
            while not request.Test():
                if time.monotonic() > deadline:
                    print(f"Error on rank {self.rank}: {error or repr(error)}", file=sys.stderr, flush=True)
                    time.sleep(0.2)  # for the launcher to pass the message on
                    self._world.Abort(2 if isinstance(error, ValueError) and isinstance(error, GpugfmError) else 1)
                time.sleep(0.001)
            raise
