"""Sums and combinations of whole fields, four at a time."""

from collections.abc import Sequence

from ..backends import Array
from ..backends.block import Block

GROUP = 4


class Vectors:
    def __init__(self, block: Block) -> None:
        self.block, self.xp = block, block.xp
        self._shares = block.backend.shares(block.size)
        self._partial = block.xp.zeros((GROUP, self._shares))

    def _across_ranks(self, sums: Array) -> Array:
        return sums if self.block.comm.size == 1 else self.block.backend.asarray(self.block.allreduce(sums))

    def dots(self, w: Array, vectors: Sequence[Array]) -> Array:
        """The global products of w with each vector, left on the device."""
        sums = self.xp.empty(len(vectors))
        for first in range(0, len(vectors), GROUP):
            group = list(vectors[first : first + GROUP])
            self.block.run("dots", self._shares, w, *(group + [None] * GROUP)[:GROUP], self._partial, COUNT=len(group))
            sums[first : first + GROUP] = self._partial[: len(group)].sum(axis=1)
        return self._across_ranks(sums)

    def combine(self, w: Array, factors: Array, vectors: Sequence[Array]) -> Array:
        """Adds the vectors times their factors to w. Returns its new squared norm, left on the device."""
        for first in range(0, len(vectors), GROUP):
            group = list(vectors[first : first + GROUP])
            padded = (group + [None] * GROUP)[:GROUP]
            self.block.run("combine", self._shares, factors[first:], *padded, w, self._partial, COUNT=len(group))
        return self._across_ranks(self._partial[:1].sum(axis=1))

    def blend(self, out: Array, first: float, x: Array, second: float = 0.0, y: Array = None) -> None:
        """out = first x + second y."""
        self.block.run("blend", self._shares, first, x, second, y, out)
