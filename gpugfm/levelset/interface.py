"""The level set on a block, and the compact lists that describe its zero set."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array, Block, CutArms, NodeList

OUTSIDE, CUT, NEAR = 1, 2, 4  # the bits of a node's kind, as in kernels/common.cuh
KEY_SHIFT, KEY_ZERO, KEY_FAR = 15, 16 | 16 << 5 | 16 << 10, 1 << 28
BAND_CELLS = 9  # as in kernels/common.cuh
NEAR_CELLS = 4  # ghost values reach this far from a cut node: a cubic stencil's diagonal, in 3D


@dataclass
class Crossings:
    """The points where the interface cuts an arm. Each is listed twice, once from either side."""

    entry: Array  # flat index into a table of arms by cut nodes
    node: Array
    axis: Array
    direction: Array  # -1 or 1 along the axis
    theta: Array
    outside: Array  # whether the node is
    points: Array  # in cells, one row per axis
    normal: Array
    grad_phi_norm: Array

    def along_axis(self, vectors: Array) -> Any:
        """Each vector's component along its crossing's arm."""
        return sum((self.axis == a) * row for a, row in enumerate(vectors))


class Interface:
    def __init__(self, block: Block, cubic: bool) -> None:
        """If `cubic`, crossings and normals are of fourth order, and otherwise of the paper's second."""
        self.block, self.xp, self.cubic = block, block.xp, cubic
        self.mirrored = False  # whether it meets a wall at a right angle, and does not go on beyond it
        # The share of the cut nodes at which the grid may fail to resolve it, before finite volumes take over.
        self.tolerated, self.rough_share, self.resolved = math.inf, 0.0, True
        self.boxes = False  # whether it bounds voxels, whose steps are real
        self.phi = block.zeros()
        self.kind = block.zeros(dtype=np.int32)
        self.row = block.zeros(dtype=np.int32)  # a cut node's place in `cut`
        self.key = block.zeros(dtype=np.int32)  # the way to the nearest cut node, packed as in kernels/common.cuh
        self.tiny = 0.0  # a level set smaller than this is zero to rounding
        self.version = 0  # counts the changes of the crossings

    def state(self) -> dict[str, Any]:
        return {"phi": self.phi, "tiny": self.tiny}

    def restore(self, state: dict[str, Any]) -> None:
        self.phi, self.tiny = state["phi"], state["tiny"]
        self.locate()

    def copy_phi(self) -> None:
        """Before phi is changed in place during a step, since the array that `state` gave must stay as it is."""
        self.phi = self.block.copy(self.phi, self.block.take())

    def locate(self, within_band: bool = False) -> None:
        """Finds the cut nodes and the crossings of the current phi, which may be known to have stayed in the band."""
        block, xp = self.block, self.xp
        block.exchange_halo(self.phi)
        with block.borrow(dtype=bool) as is_cut:
            is_cut.fill(False)
            (self.band.box if within_band else block).run("classify", phi=self.phi, kind=self.kind, is_cut=is_cut)
            block.exchange_halo(self.kind)
            self.cut = NodeList(block, xp.flatnonzero(is_cut), self.row, self.kind, CUT)
        for name in ("band", "extent"):
            self.__dict__.pop(name, None)
        if 0 <= self.tolerated < 1:
            flags = xp.empty(self.cut.count)
            block.run(
                "flag_unresolved", count=len(flags), nodes=self.cut.nodes, phi=self.phi, kind=self.kind, out=flags
            )
            self.rough_share = self.mean(flags, 0.0)
        self.resolved = self.rough_share <= self.tolerated
        self.measure()

    def measure(self, cubic: bool = False) -> None:
        """Finds the crossings again, after a change of phi that kept its signs."""
        block, xp, count = self.block, self.xp, self.cut.count
        arms = 2 * block.dimension
        self.theta, self.normal = xp.empty((arms, count)), xp.empty((block.dimension, arms, count))
        fields: dict[str, Any] = {"phi": self.phi, "kind": self.kind, "theta": self.theta, "gradient": self.normal}
        fields["linear"] = int(not self.resolved)
        vars(self).pop("volumes", None)
        block.run("fractions", count=count, nodes=self.cut.nodes, **fields, CUBIC=cubic or self.cubic)
        entry = xp.flatnonzero(self.theta < 1)
        arm, owner = entry // max(count, 1), entry % max(count, 1)
        node, theta, axis, direction = self.cut.nodes[owner], self.theta.ravel()[entry], arm // 2, arm % 2 * 2 - 1
        table = self.normal.reshape(block.dimension, arms * count)
        normal = xp.take(table, entry, axis=1)
        grad_phi_norm = xp.sqrt((normal * normal).sum(axis=0))
        normal /= grad_phi_norm
        table[:, entry] = normal
        points = block.position(node) + (xp.arange(block.dimension)[:, None] == axis) * (direction * theta)
        outside = self.kind[node] & OUTSIDE > 0
        self.crossings = Crossings(entry, node, axis, direction, theta, outside, points, normal, grad_phi_norm)
        self.version += 1

    def per_node(self, values: Array) -> Array:
        """Sums values at the crossings over each cut node's arms."""
        table = self.xp.zeros(self.theta.shape)
        table.ravel()[self.crossings.entry] = values
        return table.sum(axis=0)

    def dual_cells(self, nodes: Array, across: int = -1) -> Array:
        """The nodes' finite volumes, in cells; or their areas on a wall that lies across an axis."""
        out = self.xp.empty(len(nodes))
        self.block.run("dual_cells", count=len(out), nodes=nodes, phi=self.phi, kind=self.kind, across=across, out=out)
        return out

    @cached_property
    def volumes(self) -> Array:
        """The same as a field."""
        volumes, nodes = self.block.zeros(), self.block.nodes()
        self.block.put(volumes, nodes, self.dual_cells(nodes))
        return volumes

    def advect_from(self, start: Array, shift: Array, banded: bool) -> None:
        """Sets phi to `start` at the departure points, in the band or everywhere."""
        fields = {"shift": shift, "phi": start, "kind": self.kind, "key": self.key, "out": self.phi}
        (self.band.box if banded else self.block).run("advect_level_set", **fields, tiny=self.tiny, BANDED=banded)

    def arms(self, with_halo: bool = False) -> CutArms:
        """Of this rank's cut nodes, and on request of those in its halo too."""
        theta = self.cut.with_halo(self.theta) if with_halo else self.theta
        return CutArms(self.kind, self.row, theta, theta.shape[-1])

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
            walled.run("find_nearest", key=self.key, out=spare, AXIS=a)
            self.key, spare = spare, self.key
        self._band_arrays = spare, slot
        with block.borrow(dtype=bool) as in_band:
            in_band.fill(False)
            box.run("mark_band", key=self.key, near_squared=NEAR_CELLS**2, kind=self.kind, in_band=in_band)
            nodes = xp.flatnonzero(in_band)
        block.exchange_halo(self.kind)
        squared = self.key[nodes] >> KEY_SHIFT
        near = NodeList(block, nodes[squared <= NEAR_CELLS**2], slot, self.kind, NEAR)
        return Band(box, nodes, squared, near, slot)

    def normal_at(self, points: Array) -> Array:
        gradient = self.xp.empty(points.shape)
        self.block.interpolate(self.phi, points, 4, gradient)
        gradient /= self.xp.sqrt((gradient * gradient).sum(axis=0)) + 1e-300
        return gradient

    def typical_grad_phi_norm(self) -> float:
        return math.exp(self.mean(self.xp.log(self.crossings.grad_phi_norm), 0.0))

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
