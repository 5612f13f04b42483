"""The interface law in finite volumes, for an interface that the grid does not resolve.

Each cut edge is its two parts in series with any contact resistance. The matrix is then a symmetric M-matrix: u obeys
the maximum principle, and what leaves one node enters the next.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

from ..backends import Array, ByPhase
from ..levelset import quadrature
from ..model import Field
from .closure import Closure
from .coefficients import PhaseField, WallCondition


class NetworkClosure(Closure):
    """Per area of its face, a cut edge brings its node  across (u_next / ratio - u) - sink u + supply."""

    across: Array
    sink: Array

    def __init__(self, mu: PhaseField, walls: Sequence[WallCondition], time: float, uses: Sequence[Field]) -> None:
        super().__init__(mu, walls, time, uses)
        block, crossings, xp, partition = self.block, self.crossings, self.xp, self.mean_partition
        self.h, self.area = crossings.along_axis(block.column("spacing")), quadrature.face_areas(self.interface)
        self.facing = (
            quadrature.area_weights(self.interface) / self.area
        )  # the interface's area on a cut edge, per face
        self.near = self.mu_own / (crossings.theta * self.h)  # the conductance from the node to the interface
        self.ratios = xp.where(crossings.outside, partition, 1 / partition)
        self.ratio = xp.where(self.interface.phi[self.interface.cut.nodes] > 0, partition, 1 / partition)
        self.next = crossings.node + crossings.direction * crossings.along_axis(block.column("strides"))

    @abstractmethod
    def supply(self, time: float, k: int) -> Array: ...

    @abstractmethod
    def drain(self) -> Array:
        """At the crossings, the mu that would carry as much over a cell as the interface and all beyond it do."""

    def _rise(self, flux: Array) -> Array:
        return self.xp.where(self.near > 0, flux / self.near, 0.0)

    def flux(self, u: Array) -> Array:
        """Less the supply."""
        here = u[self.crossings.node]
        return self.across * (u[self.next] / self.ratios - here) - self.sink * here

    def offsets(self, time: float, k: int) -> Array:
        table = self.xp.zeros(self.interface.theta.shape)
        table.ravel()[self.crossings.entry] = self._rise(self.supply(time, k))
        return table

    def interface_values(self, u: Array, offsets: Array | None = None) -> Array:
        block, nodes, xp = self.block, self.interface.cut.nodes, self.xp
        position, strides = block.position(nodes), block.column("strides")
        steps = xp.stack(
            [-strides * (position > block.column("low")), strides * (position < block.column("high"))], axis=1
        )
        table = u[nodes + steps.reshape(self.interface.theta.shape)]
        table.ravel()[self.crossings.entry] = u[self.crossings.node] + self._rise(self.flux(u))
        return table if offsets is None else table + offsets

    def per_cell(self, fluxes: Array) -> Array:
        """By cut node, what fluxes at the crossings bring, over the volume of a cell."""
        return self.interface.per_node(fluxes * self.area / math.prod(self.block.spacing))

    def fill_faces(self, faces: Array) -> None:
        """Each edge's conductance over the volume of a cell, for the unknown that is u / partition inside."""
        block, interface, crossings, xp = self.block, self.interface, self.crossings, self.xp
        unmatched = xp.where(self.mu_own > 0, xp.maximum(1 - self.drain() / self.mu_own, 0.0), 0.0)
        excess = ByPhase(*(2 * interface.mean(unmatched * (crossings.outside == side), 0.0) for side in (False, True)))
        with block.borrow() as mu:
            phases = {"mu": self.mu.fill_checked(self.time, mu), "factor": ByPhase(self.mean_partition, 1.0)}
            shape = {"phi": interface.phi, "kind": interface.kind, "boxes": int(interface.boxes)}
            block.run("network_faces", **shape, **phases, excess=excess, faces=faces)
        conductance = (
            self.across * self.area / math.prod(block.spacing) * xp.where(crossings.outside, 1.0, self.mean_partition)
        )
        up = xp.flatnonzero(crossings.direction > 0)
        faces[crossings.axis[up], crossings.node[up]] = conductance[up]
