import numpy as np

from ...base import Array
from ...block import Block
from ..common import OUTSIDE


def differences(nodes: Array, columns: Array, u: Array) -> Array:
    """What a stored row multiplies: u at the node, and then each column's u less that."""
    return np.concatenate([u[None, nodes], u[nodes + columns[1:]] - u[nodes]])


def cut_rows(
    b: Block,
    count: int,
    nodes: Array,
    width: int,
    columns: Array,
    kind: Array,
    ratio: Array,
    weights: Array,
    pulls: Array,
    mass: Array,
    rows: Array,
    scale: Array,
) -> None:
    rows[...] = -np.einsum("km,kjm->jm", pulls, weights)
    rows[0] += mass
    diagonal = rows[0] - rows[1:].sum(axis=0)
    across = np.where((kind[nodes + columns] ^ kind[nodes]) & OUTSIDE, ratio, 1)
    scale[...] = np.copysign(
        np.maximum(np.abs(diagonal), (np.abs(diagonal) + np.abs(rows * across)[1:].sum(axis=0)) / 2), diagonal
    )
    rows /= scale


def arm_offsets(b: Block, count: int, response: Array, data: Array, offsets: Array) -> None:
    offsets[...] = np.einsum("kjm,jm->km", response, data)


def arm_ends(
    b: Block,
    count: int,
    nodes: Array,
    width: int,
    columns: Array,
    weights: Array,
    offsets: Array,
    u: Array,
    ends: Array,
) -> None:
    ends[...] = u[nodes] + (
        np.einsum("kjm,jm->km", weights, differences(nodes, columns, u)) + (0 if offsets is None else offsets)
    )
