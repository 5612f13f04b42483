"""Sums and combinations of whole fields, four at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.mailbox import Letter

GROUP = 4


class Vectors:
    def __init__(self, block: Block) -> None:
        self.block, self.xp = block, block.xp
        self._count = block.backend.partial_sums(block.size)
        self._partial = block.xp.zeros((GROUP, self._count))

    def zeros(self, dtype: type = np.float64) -> Array:
        return self.block.zeros(dtype=dtype)

    def _across_ranks(self, sums: Letter) -> Letter:
        if self.block.comm.size > 1:
            sums.array[...] = self.block.backend.asarray(self.block.allreduce(sums.array))
        return sums

    def _groups(self, vectors: Sequence[Array]) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Each group's places, and its arguments to a kernel."""
        for first in range(0, len(vectors), GROUP):
            group = {f"v{k}": vector for k, vector in enumerate(vectors[first : first + GROUP])}
            yield slice(first, first + len(group)), {**group, "VECTORS": len(group), "partial": self._partial}

    def dots(self, w: Array, vectors: Sequence[Array]) -> Letter:
        """The global products of w with each vector."""
        sums = self.block.backend.mailbox.post(len(vectors))
        for places, group in self._groups(vectors):
            self.block.run("dots", count=self._count, w=w, **group)
            self._partial[: group["VECTORS"]].sum(axis=1, out=sums.array[places])
        return self._across_ranks(sums)

    def combine(self, w: Array, factors: Array, vectors: Sequence[Array]) -> None:
        """Adds the vectors times their factors to w."""
        for places, group in self._groups(vectors):
            self.block.run("combine", count=self._count, factors=factors[places], w=w, **group)

    def combined_square(self) -> Letter:
        """Straight after `combine`, the new squared norm of w."""
        square = self.block.backend.mailbox.post(1)
        self._partial[:1].sum(axis=1, out=square.array)
        return self._across_ranks(square)

    def blend(self, out: Array, first: float | Array, x: Array, second: float = 0.0, y: Array | None = None) -> None:
        """out = first x + second y. An array for `first` holds the squared norm of x, to normalise it by."""
        factor = {"first": first} if isinstance(first, float | int) else {"first": 0.0, "square": first}
        self.block.run("blend", count=self._count, **factor, x=x, second=second, y=y, out=out)


class StackedVectors(Vectors):
    """The same for vectors that are several fields."""

    def __init__(self, block: Block, fields: int) -> None:
        super().__init__(block)
        self._fields, self._partials = fields, block.xp.zeros((fields, GROUP, self._count))

    def zeros(self, dtype: type = np.float64) -> Array:
        return self.block.zeros(self._fields, dtype=dtype)

    def _launch(self, kernel: str, w: Array, group: dict[str, Any], **more: Array) -> None:
        for k, partial in enumerate(self._partials):
            own = {name: value[k] if name[0] == "v" else value for name, value in group.items()}
            self.block.run(kernel, count=self._count, w=w[k], **own | {"partial": partial}, **more)

    def dots(self, w: Array, vectors: Sequence[Array]) -> Letter:
        sums = self.block.backend.mailbox.post(len(vectors))
        for places, group in self._groups(vectors):
            self._launch("dots", w, group)
            self._partials[:, : group["VECTORS"]].sum(axis=(0, 2), out=sums.array[places])
        return self._across_ranks(sums)

    def combine(self, w: Array, factors: Array, vectors: Sequence[Array]) -> None:
        for places, group in self._groups(vectors):
            self._launch("combine", w, group, factors=factors[places])

    def combined_square(self) -> Letter:
        square = self.block.backend.mailbox.post(1)
        self._partials[:, :1].sum(axis=(0, 2), out=square.array)
        return self._across_ranks(square)
