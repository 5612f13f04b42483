import numpy as np

from ...arguments import ClosureTables
from ...block import Array, Block
from ..common import OUTSIDE


def cut_rows(
    b: Block,
    nodes: Array,
    tables: ClosureTables,
    kind: Array,
    ratio: Array,
    stencil_weights: Array,
    mass: Array,
    rows: Array,
    scale: Array,
) -> None:
    rows[...] = -np.einsum("km,kjm->jm", stencil_weights, tables.weights)
    rows[0] += mass
    diagonal = rows[0] - rows[1:].sum(axis=0)
    across = np.where((kind[nodes + tables.columns] ^ kind[nodes]) & OUTSIDE, ratio, 1)
    size = (np.abs(diagonal) + np.abs(rows * across)[1:].sum(axis=0)) / 2
    scale[...] = np.copysign(np.maximum(np.abs(diagonal), size), diagonal)
    rows /= scale
