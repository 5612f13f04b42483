"""A symmetric M-matrix on the grid: a conductance on each edge, and a mass on each node."""

from collections.abc import Sequence

import numpy as np

from ..backends import Array, Block, Graph, Sweep
from .levels import PRODUCT, RELAX, Level


class Network(Level):
    """Its products have each row divided by its diagonal. Fill `faces` and `mass`, and then call `finish`."""

    def __init__(self, block: Block, fixed: Sequence[bool]) -> None:
        super().__init__(block, fixed, np.float64)
        self.graph, self.size, self.count = Graph(self.faces, self.mass), block.size, block.size

    def finish(self) -> None:
        """A node with neither conductance nor mass is held at its right side."""
        self.exchange_halos()
        self.block.run("face_diagonal", faces=self.faces, mass=self.mass, diagonal=self.diagonal)
        self.idle = self.block.view(self.diagonal) == 0
        for field in (self.mass, self.diagonal):
            self.block.view(field)[...] += self.idle

    def exchange_halo(self, values: Array) -> None:
        self.block.exchange_halo(values, 1)

    def apply(self, x: Array, out: Array, rhs: Array | None = None) -> None:
        """out = A x or, given a right side, the residual."""
        for task in self.tasks(Sweep(x, out, rhs), PRODUCT if rhs is None else RELAX):
            task()

    def triplets(self, scaled: bool) -> tuple[Array, Array, Array]:
        """Rows, columns and values, by the block's flat indices."""
        xp, nodes = self.block.xp, self.free.nodes()
        columns, values = [nodes], [self.diagonal[nodes]]
        for faces, stride in zip(self.faces, self.block.strides, strict=True):
            columns += [nodes - stride, nodes + stride]
            values += [-faces[nodes - stride], -faces[nodes]]
        table = xp.stack(values) / (values[0] if scaled else 1.0)
        used = table != 0
        return xp.broadcast_to(nodes, used.shape)[used], xp.stack(columns)[used], table[used]
