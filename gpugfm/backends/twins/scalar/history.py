import numpy as np

from ...block import Array, Block
from ..common import OUTSIDE, clamp, exists, position


def update_history(b: Block, kind: Array, bounds: Array, scale: float, u: Array, **fields: Array) -> None:
    side = b.view(kind) & OUTSIDE
    b.view(u)[...] = clamp(b.view(u), bounds[2 * side], bounds[2 * side + 1])
    b.view(fields["change"])[...] = b.view(u) - b.view(fields["departed"])
    b.view(fields["half_u_tt"])[...] = scale * (b.view(u) - b.view(fields["guess"]))


def limit_wall_change(b: Block, nodes: Array, change: Array) -> None:
    places = enumerate(position(b, nodes))
    inward = sum((1 * exists(b, a, i + 1) - exists(b, a, i - 1)) * b.strides[a] for a, i in places)
    allowed = 2 * np.abs(change[nodes + inward] - change[nodes + 2 * inward])
    change[nodes] = np.clip(change[nodes], change[nodes + inward] - allowed, change[nodes + inward] + allowed)
