"""Puts fields back together, in slabs: MPI-3 counts stop at 2 GiB, and no rank should hold a second copy."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import BackendError
from .communicator import Communicator
from .decomposition import Piece
from .host import free_memory

SLAB_BYTES = 2**22


def _slabs(where: Sequence[slice], node_bytes: int, order: Sequence[int]) -> Iterator[list[slice]]:
    """Cuts a box across the first axis in `order`, and across the next if a single plane is too large."""
    size, (a, *others) = node_bytes * math.prod(part.stop - part.start for part in where), order
    if size == 0:
        return
    planes = SLAB_BYTES * (where[a].stop - where[a].start) // size
    for first in range(where[a].start, where[a].stop, planes or 1):
        slab = [*where[:a], slice(first, min(first + (planes or 1), where[a].stop)), *where[a + 1 :]]
        yield from _slabs(slab, node_bytes, others) if others and not planes else [slab]


def _from_corner(parts: Sequence[slice], box: Sequence[slice]) -> tuple[Any, ...]:
    return (..., *(slice(one.start - of.start, one.stop - of.start) for one, of in zip(parts, box, strict=True)))


def stream(
    comm: Communicator,
    piece: Piece,
    receive: Callable[[Piece], None],
    window: Sequence[slice] | None = None,
    everywhere: bool = False,
    transposed: bool = False,
) -> None:
    """Hands a field, or a window of it, to `receive` slab by slab: on the first rank, or everywhere.

    The slabs lie across the first axis or, for a receiver that stores the field `transposed`, across the last.
    """
    (own, values), failure = piece, None
    leading, order = values.shape[: -len(own)], range(len(own))[:: -1 if transposed else 1]
    for rank, where in enumerate(comm.allgather(own)):
        pairs = zip(where, window or where, strict=True)
        where = tuple(slice(low := max(a.start, b.start), max(min(a.stop, b.stop), low)) for a, b in pairs)
        takes = everywhere or comm.rank == 0
        for slab in _slabs(where, values.itemsize * math.prod(leading), order) if takes or rank == comm.rank else ():
            part = np.empty((*leading, *(one.stop - one.start for one in slab)), values.dtype)
            if rank == comm.rank:
                part[...] = values[_from_corner(slab, own)]
            comm.pass_on(part, rank, everywhere)
            try:
                if takes and failure is None:
                    receive((tuple(slab), part))
            except Exception as error:  # the others are still waiting to send
                failure = error
    with comm.sharing_errors():
        if failure:
            raise failure


def join(comm: Communicator, piece: Piece, window: Sequence[slice], everywhere: bool = True) -> Any:
    """A window of the field as one array: on every rank, or on the first with None on the others."""
    if comm.size == 1:
        return piece[1][(..., *window)]
    shape = (*piece[1].shape[: -len(window)], *(part.stop - part.start for part in window))
    size, whole = piece[1].itemsize * math.prod(shape), None
    with comm.sharing_errors():
        if everywhere or comm.rank == 0:
            copies = comm.local_size if everywhere else 1
            if copies * size > (free := free_memory()):
                raise BackendError(
                    f"Gathering a field takes {size / 1e9:.3g} GB on each of {copies} ranks of a machine that has "
                    f"{free / 1e9:.3g} GB free. Use Result.block, Result.slice or the output file."
                )
            whole = np.empty(shape, piece[1].dtype)

    def put(slab: Piece) -> None:
        assert whole is not None
        whole[_from_corner(slab[0], window)] = slab[1]

    stream(comm, piece, put, window, everywhere)
    return whole
