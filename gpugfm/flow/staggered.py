"""The velocity on the edges. Component a joins each node to the next along axis a, and is zero at the last node."""

import math
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, face_girth, position, widths
from .walls import FlowWalls, ends, on_any


def edge_volume(b: Block, node: Item, a: int, arm: int = 1) -> Item:
    """In cells, of the edge above a node; or with `arm` 0, below it."""
    return math.prod(w for c, w in enumerate(widths(b, node)) if c != a) * face_girth(
        b, 2 * a + arm, position(b, node)[0]
    )


def to_edges(b: Block, node: Item, on_nodes: Array, out: Array) -> None:
    for a, stride in enumerate(b.strides):
        out[a, node] = np.where(ends(b, node)[2 * a + 1], 0.0, (on_nodes[a, node] + on_nodes[a, node + stride]) / 2)


def to_nodes(
    b: Block, node: Item, velocity: Array, change: Array | None, ahead: float, walls: FlowWalls, out: Array
) -> None:
    """Plus `ahead` times the last change. It is a cubic's value, but beside a wall the mean of two edges."""
    on_walls, found = ends(b, node), []
    for a, (x, stride) in enumerate(zip(position(b, node), b.strides, strict=True)):
        wide = (x > b.low[a] + 1) & (x < b.high[a] - 1)
        # Along the first axis a row has no padding to read into, so it stays put where it has no room.
        reach = np.where(wide, stride, 0) if a == 0 else stride
        places = node - stride - reach, node - stride, node, node + stride
        far_below, below, above, far_above = (
            velocity[a, at] + (0.0 if change is None else ahead * change[a, at]) for at in places
        )
        value = (below + above) / 2 + np.where(wide, (below + above - far_below - far_above) / 16, 0.0)
        wall: Any = 0.0 if walls.velocity is None else walls.velocity[a, node]
        for end, inner in enumerate((above, below)):
            value = np.where(on_walls[2 * a + end], np.where(walls.open[2 * a + end] > 0, inner, wall), value)
        found.append(np.where(on_any(walls.sticks, on_walls, a), wall, value))
    for row, value in zip(out, found, strict=True):
        row[node] = value
