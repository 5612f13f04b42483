"""Ends the job when one rank has failed or left, where the others would wait for it for ever."""

import atexit
import math
import sys
import time
import traceback
from typing import NoReturn

from mpi4py import MPI

from ..errors import GpugfmError, InputError

PATIENCE = 7.0  # seconds that a failed rank waits for the others to fail with it, or one waits for a rank that has left


class Watch:
    """As it ends, a rank says farewell to its `peers`: the two beside it in a ring, and its block's neighbours."""

    def __init__(self) -> None:
        self._comm = comm = MPI.COMM_WORLD.Dup()
        self.rank, size = comm.Get_rank(), comm.Get_size()
        self.peers = {(self.rank + way) % size for way in (-1, 1)}
        self._gone: set[int] = set()
        self._listen()
        # MPI_Finalize deletes this attribute first, so a program that calls it by itself says farewell too.
        key = MPI.Comm.Create_keyval(delete_fn=lambda *_: self._leave())
        MPI.COMM_SELF.Set_attr(key, True)
        atexit.register(lambda: None if MPI.Is_finalized() else MPI.COMM_SELF.Delete_attr(key))

    def _listen(self) -> None:
        self._farewell = self._comm.Irecv(bytearray(), MPI.ANY_SOURCE)

    def _hear(self, status: MPI.Status) -> None:
        self._gone.add(status.Get_source())
        self._listen()

    def wait(self, request: MPI.Request, partner: int | None = None) -> None:
        """For a message to or from a partner, or with None for a collective operation."""
        status = MPI.Status()
        while not (self._gone if partner is None else partner in self._gone):
            if MPI.Request.Waitany([request, self._farewell], status) != 1:
                return
            self._hear(status)
        # A rank that has left has done its part of all that it took part in, so this ends soon or never.
        if not _completes(request):
            self._abort(f"Rank {min(self._gone) if partner is None else partner} has ended, but the others need it.", 1)

    def share(self, error: BaseException) -> None:
        """Returns if all ranks fail at about this time."""
        if _completes(self._comm.Ibarrier()):
            return
        if not isinstance(error, GpugfmError | SystemExit):
            traceback.print_exception(error)
        code = error.code if isinstance(error, SystemExit) else 2 if isinstance(error, InputError) else 1
        message = str(error) if isinstance(error, GpugfmError) else repr(error)
        self._abort(f"Error on rank {self.rank}: {message}", code if isinstance(code, int) and code % 256 else 1)

    def _leave(self) -> None:
        sent = [self._comm.Isend(b"", peer) for peer in self.peers]
        failed, status = hasattr(sys, "last_value"), MPI.Status()  # Python has printed an uncaught error
        deadline = time.monotonic() + (PATIENCE if failed else math.inf)
        while self._gone < self.peers:
            if self._farewell.Test(status):
                self._hear(status)
            elif time.monotonic() > deadline:
                self._abort(f"Rank {self.rank} has failed, so the job ends.", 1)
            else:
                time.sleep(0.002)
        self._farewell.Cancel()
        MPI.Request.Waitall([*sent, self._farewell])

    def _abort(self, message: str, status: int) -> NoReturn:
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(status)


def _completes(request: MPI.Request) -> bool:
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True
