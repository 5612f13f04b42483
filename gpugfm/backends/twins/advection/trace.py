from ...block import Array, Block
from ..common import Stencil, position


def trace_nodal(
    b: Block, now: Array, before: Array, ahead: float, span: float, reach: float, shift: Array, nodes: int
) -> None:
    at, h = b.nodes(), b.column("spacing")
    middle = Stencil(b, position(b, at) - reach * span * now[:, at] / h, nodes)
    for a in range(b.dimension):
        shift[a, at] = -span * middle(now[a] + ahead * (now[a] - before[a])) / h[a]
