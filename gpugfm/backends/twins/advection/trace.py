from ...base import Array
from ...block import Block
from ..common import Stencil, position


def trace_nodal(b: Block, now: Array, before: Array, ahead: float, span: float, shift: Array, points: int) -> None:
    nodes, h = b.nodes(), b.column("spacing")
    middle = Stencil(b, position(b, nodes) - span / 2 * now[:, nodes] / h, points)
    for a in range(b.dimension):
        shift[a, nodes] = -span * middle(now[a] + ahead * (now[a] - before[a])) / h[a]
