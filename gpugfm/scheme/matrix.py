"""The whole matrix, over the user's numbering of the nodes."""

import math

import numpy as np

from ..backends import Array
from ..linalg.operator import Operator, compress
from .domain import Domain


def whole_matrix(domain: Domain, operator: Operator) -> Array:
    """A Dirichlet node's row is the identity. A periodic axis's last node equals its first.

    Under MPI each rank's matrix has its own rows filled, so the ranks' matrices add up to the whole.
    """
    block, shape, xp = domain.block, domain.problem.grid.shape, domain.xp

    def number(nodes: Array, wrap: bool = True) -> Array:
        index = block.position(nodes).astype(np.int64) + block.column("first")
        parts = (i % axis.nodes if wrap else i for i, axis in zip(index, block.axes, strict=True))
        return sum(i * math.prod(shape[a + 1 :]) for a, i in enumerate(parts))

    rows, columns, values = operator.triplets(scaled=False)
    window = [
        slice(part.start, part.stop + (axis.periodic and axis.stop == axis.nodes))
        for part, axis in zip(block.owned, block.axes, strict=True)
    ]
    nodes = block.nodes(window)
    nodes = nodes[~domain.free.covers(nodes)]
    own, image = number(nodes, wrap=False), number(nodes)
    repeated = xp.flatnonzero(own != image)
    return compress(
        block,
        xp.concatenate([number(rows), own, own[repeated]]),
        xp.concatenate([number(columns), own, image[repeated]]),
        xp.concatenate([values, xp.ones(len(own)), xp.full(len(repeated), -1.0, dtype=np.float64)]),
        math.prod(shape),
    )
