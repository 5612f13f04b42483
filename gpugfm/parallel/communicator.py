"""The processes that share one problem. Alone, every collective operation is the identity."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class Communicator:
    rank, size, local_rank, local_size = 0, 1, 0, 1

    def allreduce(self, values: Any, how: str = "sum") -> Any:
        """The "sum", "min" or "max" over the ranks of a NumPy array."""
        return values

    def allgather(self, value: T) -> list[T]:
        return [value]

    def exchange(self, pairs: Sequence[Sequence[Any]], neighbours: Sequence[int | None], backend: Any) -> None:
        """For each end of an axis: sends a pair's first array that way, and receives its second from the other way."""
        raise AssertionError("a process on its own has no neighbours")

    def pass_on(self, array: Any, source: int, everywhere: bool) -> None:
        """Copies a contiguous NumPy array of under 2 GiB from one rank into the first rank's, or into every rank's."""

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Around work without communication: an error on one rank is raised on all."""
        yield

    @contextmanager
    def abort_on_lone_error(self) -> Iterator[None]:
        """Around work with communication: an error or an exit that the other ranks do not share ends them."""
        yield


SERIAL = Communicator()
