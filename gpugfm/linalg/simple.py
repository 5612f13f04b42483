"""The preconditioners that need no hierarchy: none, Jacobi and ILU(0)."""

from itertools import pairwise
from typing import Any

import numpy as np

from ..backends import Array, IluFactors
from .network import Network
from .operator import Operator, compress
from .vectors import Vectors


class Identity:
    dtype: type = np.float64

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors

    def update(self, operator: Any) -> None:
        pass

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        self.vectors.blend(out, factor, v)


class Jacobi(Identity):
    """The rows are scaled already, so only the cut rows have a diagonal other than 1."""

    def update(self, operator: Operator) -> None:
        self._nodes = operator.cut.nodes
        self._diagonal = operator.cut.entries[0] - operator.cut.entries[1:].sum(axis=0)

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        super().__call__(factor, v, out)
        out[self._nodes] /= self._diagonal


class Ilu(Identity):
    """ILU(0) of this rank's rows and columns. Couplings across periodic walls and ranks are left out."""

    _batches: list[Array] | None = None

    def _order(self, operator: Operator | Network) -> list[Array]:
        free, xp = operator.free, operator.free.xp
        self._rows = free.nodes()
        # Every entry of the paper's stencil that comes earlier in memory has a lower level.
        levels = (free.position(self._rows) * 2 ** xp.arange(free.dimension)[::-1, None]).sum(axis=0).astype(np.int32)
        self._level = free.zeros(dtype=np.int32)
        self._level[self._rows] = levels
        if free.backend.runs_in_order:
            return [self._rows]
        order = xp.argsort(levels)
        edges = free.backend.to_host(xp.searchsorted(levels[order], xp.arange(int(self._level.max()) + 2)))
        return [self._rows[order[a:b]] for a, b in pairwise(edges.tolist()) if b > a]

    def update(self, operator: Operator | Network) -> None:
        free, xp = operator.free, operator.free.xp
        if self._batches is None:
            self._batches = self._order(operator)
            self._reversed = [rows[::-1].copy() for rows in reversed(self._batches)]
        rows, columns, values = operator.triplets(scaled=True)
        kept = self._level[columns] > 0
        matrix = compress(free, rows[kept], columns[kept], values[kept], free.size)
        starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        owners = xp.searchsorted(starts, xp.arange(len(columns)), side="right") - 1
        diagonal = free.zeros(dtype=np.int64)
        diagonal[self._rows] = xp.flatnonzero(owners == columns)
        self.factors = IluFactors(starts, columns, diagonal, self._level, matrix.data)
        for batch in self._batches:
            free.run("ilu_factor", count=len(batch), rows=batch, factors=self.factors)

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        super().__call__(factor, v, out)
        block = self.vectors.block
        for upper, batches in enumerate((self._batches or [], self._reversed)):
            for batch in batches:
                block.run("ilu_solve", count=len(batch), rows=batch, factors=self.factors, x=out, UPPER=upper)
