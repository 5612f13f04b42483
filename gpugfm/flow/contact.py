"""Where the interface meets a no-slip wall."""

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, dot
from ..levelset.interface import Interface
from .walls import ends

EVEN = (1.5, -0.6, 0.1)  # an even quartic's value on a wall, from the next three nodes
UPRIGHT, LEANING = 0.5, 0.8  # phi's slope across the wall, between which a contact line turns into a film


def square_up(interface: Interface, sticks: list[float]) -> None:
    """Sets phi on the wall so that the angle is right.

    The edges on such a wall do not feel the surface tension. So a contact line that they carried would lag, and feed
    the waves on the surface.
    """
    block, nodes = interface.block, interface.band.near.nodes
    values = block.xp.empty(len(nodes))
    block.each(_squared, len(nodes), nodes, interface.phi, sticks, float(interface.tiny), values)
    block.put(interface.phi, nodes, values)
    block.exchange_halo(interface.phi, 1)


def _squared(b: Block, i: Item, nodes: Array, phi: Array, sticks: list[float], tiny: float, out: Array) -> None:
    node = nodes[i]
    value = here = phi[node]
    for arm, on_wall in enumerate(ends(b, node)):
        a = arm // 2
        held = on_wall & (sticks[arm] * (b.high[a] - b.low[a]) >= len(EVEN))
        inner = [phi[node + np.where(held, k * (1 - arm % 2 * 2) * b.strides[a], 0)] for k in (1, 2, 3)]
        slope = np.maximum(abs(inner[0] - here), abs(inner[1] - inner[0])) / b.spacing[a]
        share = np.clip((LEANING - slope) / (LEANING - UPRIGHT), 0.0, 1.0)
        value = value + np.where(held, share * (dot(EVEN, inner) - here), 0.0)
    out[i] = np.where(abs(value) < tiny, -tiny, value)
