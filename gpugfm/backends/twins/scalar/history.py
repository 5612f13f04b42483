from ...block import Array, Block
from ..common import OUTSIDE, clamp


def update_history(b: Block, kind: Array, bounds: Array, scale: float, u: Array, **fields: Array) -> None:
    side = b.view(kind) & OUTSIDE
    b.view(u)[...] = clamp(b.view(u), bounds[2 * side], bounds[2 * side + 1])
    b.view(fields["change"])[...] = b.view(u) - b.view(fields["departed"])
    b.view(fields["half_u_tt"])[...] = scale * (b.view(u) - b.view(fields["guess"]))
