"""Surface tension, as a jump in the pressure at each crossing."""

from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, dot, pick, put, sided
from ..levelset.interface import CUT, OUTSIDE, Crossings, Interface
from ..model import ValidatedFlow
from .staggered import edge_volume

LEAST_RADIUS = 4  # cells. A drop at rest stirs itself 40 times faster with three than with five
LEAST_GAP, PROBE = 6, 4  # cells: between two surfaces, and how far from each that is looked for
FLAT = 1e-3  # curvature per cell. A ridge that is parallel to a plane adds none to it
SHARE, CROWDED_SHARE = 0.1, 0.002  # of the interface


class Tension:
    def __init__(self, interface: Interface, given: ValidatedFlow) -> None:
        self.interface, self.block, self.coefficient = interface, interface.block, given.surface_tension
        self.density = given.density

    @property
    def jumps(self) -> Array:
        derived, points = self.interface.derived, self.interface.crossings.points
        if "jumps" not in derived:
            curvature, isotropic = self.block.xp.empty(points.shape[1]), {"anisotropy": 0.0, "cosine": 1.0, "sine": 0.0}
            where = {"count": len(curvature), "points": points, "phi": self.interface.phi}
            self.block.run("curvature", **where, **isotropic, out=curvature)
            derived["jumps"] = self.coefficient * curvature
        return derived["jumps"]

    def finding(self) -> str | None:
        """Where the curvature cannot be trusted."""
        block, mean = self.block, self.interface.mean
        if not self.coefficient:
            return None
        per_cell = abs(self.jumps) * (max(block.spacing) / self.coefficient)
        if (share := mean(1.0 * (per_cell * LEAST_RADIUS > block.dimension + block.axisymmetric - 1), 0.0)) > SHARE:
            cause = f"has a radius of under {LEAST_RADIUS} cells"
        elif (share := mean(1.0 * (self._crowded() & (per_cell > FLAT)), 0.0)) > CROWDED_SHARE:
            cause = f"lies within {LEAST_GAP} cells of itself, or nearly on a wall,"
        else:
            return None
        return (
            f"The interface {cause} on {share:.0%} of it, so surface tension drives false currents there."
            " Use more cells."
        )

    def _crowded(self) -> Array:
        """By crossing: whether the distance falls again along the normal, past a ridge that the curvature reads."""
        block, crossings = self.block, self.interface.crossings
        sign, way = 2 * crossings.outside - 1, crossings.normal / block.column("spacing")
        cell = 1 / block.xp.maximum(block.xp.sqrt((way * way).sum(axis=0)), 1 / max(block.spacing))
        there = block.interpolate(self.interface.phi, crossings.points + PROBE * sign * cell * way, 2)
        return sign * there < (LEAST_GAP - PROBE) * cell

    def add_to(self, forces: Array) -> None:
        if self.coefficient:
            self.block.each(_add_force, len(self.jumps), self.interface.crossings, self.jumps, forces)

    def remember(self) -> None:
        """Before the interface moves: each node's side, and each cut node's jump."""
        if self.coefficient:
            block, interface = self.block, self.interface
            self._kind, self._before = block.take(dtype=np.int32), block.take()
            block.each(_note_kind, None, interface.kind, self._kind)
            block.each(_note_jump, interface.cut.count, interface, self.density, self.jumps, self._before)

    def follow(self, pressure: Array) -> None:
        """Brings the old pressure in line with the new jumps, as the first guess.

        A node that has changed sides takes its new side's. One that only a sliver of liquid covers follows its jump.
        Otherwise the change would kick the gas on its edges, and viscosity would pass that on before the projection.
        """
        if self.coefficient:
            block, interface, old = self.block, self.interface, (self._kind, self._before)
            block.each(_follow, interface.cut.count, interface, self.density, self.jumps, *old, pressure)
            block.exchange_halo(pressure, 1)
            block.pool.give_back(*old)


def _mean_jump(b: Block, i: Item, interface: Interface, density: Any, jumps: Array) -> tuple[Item, Item]:
    """Over a cut node's arms by their lightness; and the share of its diagonal that is owed to the lighter phase."""
    outside = interface.phi[interface.cut.nodes[i]] > 0
    own, other = sided(density, outside, i), sided(density, ~outside, i)
    arms = interface.arms_of(i)
    weights = [
        own / ((theta[i] * own + (1 - theta[i]) * other) * b.spacing[arm // 2] ** 2)
        for arm, theta in enumerate(interface.theta)
    ]
    cuts = [np.where(cut, weight, 0.0) for (cut, _), weight in zip(arms, weights, strict=True)]
    plain = sum(2 / (h * h) for h in b.spacing)
    return dot(cuts, [jumps[j] for _, j in arms]) / sum(cuts), np.maximum(1 - plain / sum(weights), 0.0)


def _note_kind(b: Block, node: Item, kind: Array, out: Array) -> None:
    out[node] = kind[node] & (OUTSIDE | CUT)


def _note_jump(b: Block, i: Item, interface: Interface, density: Any, jumps: Array, out: Array) -> None:
    out[interface.cut.nodes[i]] = _mean_jump(b, i, interface, density, jumps)[0]


def _follow(
    b: Block, i: Item, interface: Interface, density: Any, jumps: Array, kind: Array, before: Array, pressure: Array
) -> None:
    node, (jump, share) = interface.cut.nodes[i], _mean_jump(b, i, interface, density, jumps)
    outside, was_cut = interface.phi[node] > 0, kind[node] & CUT != 0
    lighter = sided(density, outside, i) < sided(density, ~outside, i)  # whose pressure is the one to keep
    changed = outside != (kind[node] & OUTSIDE != 0)
    old = np.where(was_cut, before[node], jump)
    rise = np.where(changed, np.where(lighter, old, jump), share * (jump - old))
    pressure[node] = pressure[node] + np.where(outside, -rise, rise)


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
