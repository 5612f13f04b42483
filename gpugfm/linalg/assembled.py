"""The matrix as CSR: to multiply by, and in the numbering of the user's grid."""

import math
from typing import Any

import numpy as np

from ..backends import Array, Block
from .network import Network
from .operator import Operator, compress

MOST_DEVICE_ENTRIES = 2**31 - 1  # CuPy's indices have 32 bits, where SciPy's widen


class Assembled:
    """An operator's products, by the backend's sparse library. Too large a matrix is held as a sum of several."""

    def __init__(self, operator: Operator | Network) -> None:
        self._free = free = operator.free
        self._reach = operator.cut.reach if isinstance(operator, Operator) else 1
        triplets = operator.triplets(scaled=True)
        count = len(triplets[0])
        most = MOST_DEVICE_ENTRIES if free.backend.on_device else max(count, 1)
        pieces = ([part[first : first + most] for part in triplets] for first in range(0, count, most))
        self._terms = [compress(free, rows, columns, values, free.size) for rows, columns, values in pieces]

    def apply(self, x: Array, out: Array, rhs: Array | None = None) -> None:
        """out = A x or, given a right side, the residual."""
        free = self._free
        for task in free.halo_tasks(x, self._reach):
            task()
        x, unknowns = x.astype(np.float64, copy=False), free.view(out)
        unknowns[...] = 0.0 if rhs is None else free.view(rhs)
        for term in self._terms:
            unknowns += free.view(term @ x) * (1.0 if rhs is None else -1.0)


class Numbering:
    """From a block's nodes to the places of `u.ravel()`, in which a periodic axis repeats its first node."""

    def __init__(self, block: Block) -> None:
        self.block, self.shape = block, [axis.nodes + axis.periodic for axis in block.axes]
        self.size = math.prod(self.shape)

    def of(self, nodes: Array, wrap: bool = True) -> Array:
        block = self.block
        index = block.position(nodes).astype(np.int64) + block.column("first")
        parts = (i % axis.nodes if wrap else i for i, axis in zip(index, block.axes, strict=True))
        return block.xp.asarray(sum(i * math.prod(self.shape[a + 1 :]) for a, i in enumerate(parts)))

    def vector(self, field: Array, window: Any = None) -> Array:
        """A field's values on this rank's nodes, or on a window of them, with zero elsewhere."""
        nodes, whole = self.block.nodes(window or self.block.with_repeats), self.block.xp.zeros(self.size)
        whole[self.of(nodes, wrap=False)] = field[nodes]
        return whole

    def matrix(self, free: Block, rows: Array, columns: Array, values: Array) -> Any:
        """The rows of the nodes that `free` covers, with the identity for others, and a tie for a repeated node."""
        block, xp = self.block, self.block.xp
        nodes = block.nodes(block.with_repeats)
        nodes = nodes[~free.covers(nodes)]
        own, image = self.of(nodes, wrap=False), self.of(nodes)
        repeated = xp.flatnonzero(own != image)
        rows = xp.concatenate([self.of(rows), own, own[repeated]])
        columns = xp.concatenate([self.of(columns), own, image[repeated]])
        values = xp.concatenate([values, xp.ones(len(own)), xp.full(len(repeated), -1.0, dtype=np.float64)])
        return compress(block, rows, columns, values, self.size)
