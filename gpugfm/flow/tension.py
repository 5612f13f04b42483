"""Surface tension, as a jump in the pressure at each crossing."""

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, pick, put
from ..levelset.interface import Crossings, Interface
from .staggered import edge_volume


class Tension:
    def __init__(self, interface: Interface, coefficient: float) -> None:
        self.interface, self.block, self.jumps, points = interface, interface.block, None, interface.crossings.points
        if coefficient:
            curvature, isotropic = interface.xp.empty(points.shape[1]), {"anisotropy": 0.0, "cosine": 1.0, "sine": 0.0}
            where = {"count": len(curvature), "points": points, "phi": interface.phi}
            self.block.run("curvature", **where, **isotropic, out=curvature)
            self.jumps = coefficient * curvature

    def add_to(self, forces: Array) -> None:
        if self.jumps is not None:
            self.block.each(_add_force, len(self.jumps), self.interface.crossings, self.jumps, forces)

    def change_sides(self, was_outside: Array, pressure: Array) -> None:
        """A node that has changed sides takes its new side's pressure."""
        if self.jumps is not None:
            self.block.each(_change_sides, self.interface.cut.count, self.interface, was_outside, self.jumps, pressure)
            self.block.exchange_halo(pressure, 1)


def _change_sides(b: Block, i: Item, interface: Interface, was_outside: Array, jumps: Array, pressure: Array) -> None:
    node, arms = interface.cut.nodes[i], interface.arms_of(i)
    jump = sum(np.where(cut, jumps[j], 0.0) for cut, j in arms) / sum(np.where(cut, 1.0, 0.0) for cut, _ in arms)
    outside = interface.phi[node] > 0
    put(pressure, node, pressure[node] + np.where(outside, -jump, jump), outside != was_outside[node])


def _add_force(b: Block, j: Item, crossings: Crossings, jumps: Array, out: Array) -> None:
    """The pressure is higher inside by the jump, which is no part of its gradient."""
    a, node = crossings.axis[j], crossings.node[j]
    area = pick(a, [edge_volume(b, node, c) / h for c, h in enumerate(b.spacing)])
    put(
        out,
        (a, node),
        out[a, node] + np.where(crossings.outside[j], area, -area) * jumps[j],
        crossings.direction[j] > 0,
    )
