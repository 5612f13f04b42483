"""Sums and combinations of whole fields, four at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..backends import Array, Block

GROUP = 4


class Vectors:
    def __init__(self, block: Block) -> None:
        self.block, self.xp = block, block.xp
        self._count = block.backend.partial_sums(block.size)
        self._partial = block.xp.zeros((GROUP, self._count))

    def _across_ranks(self, sums: Array) -> Array:
        return sums if self.block.comm.size == 1 else self.block.backend.asarray(self.block.allreduce(sums))

    def _groups(self, vectors: Sequence[Array]) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Each group's places, and its arguments to a kernel."""
        for first in range(0, len(vectors), GROUP):
            group = {f"v{k}": vector for k, vector in enumerate(vectors[first : first + GROUP])}
            yield slice(first, first + len(group)), {**group, "VECTORS": len(group), "partial": self._partial}

    def dots(self, w: Array, vectors: Sequence[Array]) -> Array:
        """The global products of w with each vector, left on the device."""
        sums = self.xp.empty(len(vectors))
        for places, group in self._groups(vectors):
            self.block.run("dots", count=self._count, w=w, **group)
            sums[places] = self._partial[: group["VECTORS"]].sum(axis=1)
        return self._across_ranks(sums)

    def combine(self, w: Array, factors: Array, vectors: Sequence[Array]) -> Array:
        """Adds the vectors times their factors to w. Returns its new squared norm, left on the device."""
        for places, group in self._groups(vectors):
            self.block.run("combine", count=self._count, factors=factors[places], w=w, **group)
        return self._across_ranks(self._partial[:1].sum(axis=1))

    def blend(self, out: Array, first: float, x: Array, second: float = 0.0, y: Array | None = None) -> None:
        """out = first x + second y."""
        self.block.run("blend", count=self._count, first=first, x=x, second=second, y=y, out=out)
