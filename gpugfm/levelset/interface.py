"""The level set on a block, and the compact lists that describe its zero set."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.block import Block, NodeList

OUTSIDE, CUT, NEAR = 1, 2, 4  # the bits of a node's kind, as in kernels/common.cuh
KEY_SHIFT, KEY_ZERO, KEY_FAR = 15, 16 | 16 << 5 | 16 << 10, 1 << 28
BAND_CELLS = 9  # as in kernels/common.cuh
NEAR_CELLS = 4  # ghost values reach this far from a cut node


@dataclass
class Crossings:
    """The points where the interface cuts an arm. Each is listed twice, once from either side."""

    entry: Array  # flat index into a table of arms by cut nodes
    owner: Array  # the cut node's place in its list
    node: Array
    axis: Array
    way: Array  # -1 or 1 along the axis
    theta: Array
    outside: Array  # whether the node is
    points: Array  # in cells, one row per axis
    normal: Array
    grad_phi_norm: Array  # the size of phi's gradient

    def along_axis(self, vectors: Array) -> Array:
        """Each vector's component along its crossing's arm."""
        return sum((self.axis == a) * row for a, row in enumerate(vectors))


class Interface:
    def __init__(self, block: Block, cubic: bool, mirrored: bool = False) -> None:
        """If `mirrored`, the interface meets a wall at a right angle, and does not go on beyond it."""
        self.block, self.xp, self.cubic, self.mirrored = block, block.xp, cubic, mirrored
        self.phi = block.zeros()
        self.kind = block.zeros(dtype=np.int32)
        self.row = block.zeros(dtype=np.int32)  # a cut node's place in `cut`
        self.mask = block.zeros(dtype=np.bool_)  # scratch, never set in the halo
        self.key = block.zeros(dtype=np.int32)
        self.tiny = 0.0  # a level set smaller than this is zero to rounding
        self.version = 0

    def locate(self, within_band: bool = False) -> None:
        """Finds the cut nodes and the crossings of the current phi, which may be known to have stayed in the band."""
        block, xp = self.block, self.xp
        block.exchange_halo(self.phi)
        self.mask.fill(False)
        (self.band.box if within_band else block).run("classify", self.phi, self.kind, self.mask)
        block.exchange_halo(self.kind)
        self.cut = NodeList(block, xp.flatnonzero(self.mask), self.row, self.kind, CUT, block.halo)
        for name in ("band", "extent"):
            self.__dict__.pop(name, None)
        self.measure()

    def measure(self, cubic: bool = False) -> None:
        """Finds the crossings again, after a change of phi that kept its signs."""
        block, xp, count = self.block, self.xp, self.cut.count
        arms = 2 * block.dimension
        self.theta, self.normal = xp.empty((arms, count)), xp.empty((block.dimension, arms, count))
        block.run(
            "fractions", count, self.cut.nodes, self.phi, self.kind, self.theta, self.normal, CUBIC=cubic or self.cubic
        )
        entry = xp.flatnonzero(self.theta < 1)
        arm, owner = entry // max(count, 1), entry % max(count, 1)
        node, theta, axis, way = self.cut.nodes[owner], self.theta.ravel()[entry], arm // 2, arm % 2 * 2 - 1
        table = self.normal.reshape(block.dimension, arms * count)
        normal = xp.take(table, entry, axis=1)
        grad_phi_norm = xp.sqrt((normal * normal).sum(axis=0))
        normal /= grad_phi_norm
        table[:, entry] = normal
        points = block.position(node) + (xp.arange(block.dimension)[:, None] == axis) * (way * theta)
        self.crossings = Crossings(
            entry, owner, node, axis, way, theta, self.kind[node] & OUTSIDE > 0, points, normal, grad_phi_norm
        )
        self.version += 1

    @cached_property
    def extent(self) -> Any:
        """Over all ranks, the least and the greatest global index of a cut node along each axis."""
        block, points = self.block, self.crossings.points
        ends = np.full((2, block.dimension), -np.inf)
        if points.size:
            ends = block.backend.to_host(self.xp.stack([-points.min(axis=1), points.max(axis=1)]))
        return np.ceil(block.comm.allreduce(ends + np.outer([-1, 1], block.first), "max")) * [[-1], [1]]

    @cached_property
    def _band_arrays(self) -> tuple[Array, Array]:
        return self.block.zeros(dtype=np.int32), self.block.zeros(dtype=np.int32)

    @cached_property
    def band(self) -> "Band":
        """The nodes about the interface. Finding them also sets the NEAR bits and the keys."""
        block, xp = self.block, self.xp
        spare, slot = self._band_arrays
        box = block.subrange(self.extent, BAND_CELLS)
        walled = block.subrange(self.extent, BAND_CELLS, walled=True)
        box.view(self.key)[...] = KEY_FAR
        self.key[self.cut.nodes] = KEY_ZERO
        for a in range(block.dimension):
            block.exchange_halo(self.key, BAND_CELLS)
            walled.run("spread", self.key, spare, AXIS=a)
            self.key, spare = spare, self.key
        self._band_arrays = spare, slot
        self.mask.fill(False)
        box.run("mark_band", self.key, NEAR_CELLS**2, self.kind, self.mask)
        block.exchange_halo(self.kind)
        nodes = xp.flatnonzero(self.mask)
        squared = self.key[nodes] >> KEY_SHIFT
        near = NodeList(block, nodes[squared <= NEAR_CELLS**2], slot, self.kind, NEAR, block.halo)
        return Band(box, nodes, squared, near, slot)

    def closest(self, nodes: Array, order: int, passes: int, tolerance: float) -> tuple[Array, Array]:
        """For band nodes: the foot point and the signed distance."""
        xp, count = self.xp, len(nodes)
        found = xp.empty((self.block.dimension, count)), xp.empty(count)
        search = passes, tolerance, int(not self.mirrored)
        self.block.run("closest_points", count, nodes, self.phi, self.key, *search, *found, SPAN=order)
        return found

    def mean(self, values: Array, default: float) -> float:
        """The mean over all ranks of values at the crossings."""
        total, count = self.block.allreduce(self.xp.stack([values.sum(), self.xp.full((), float(len(values)))]))
        return float(total / count) if count else default


@dataclass
class Band:
    box: Block  # whose launches cover the band
    nodes: Array
    squared: Array  # the squared distance in cells to the nearest cut node
    near: NodeList
    slot: Array  # a near node's place in `near`
