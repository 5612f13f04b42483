"""Keeps the volume within each connected surface, by moving that surface along its normal."""

import math
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, at
from ..levelset import quadrature
from ..levelset.bodies import Bodies
from ..levelset.interface import CUT, Band, Interface
from .staggered import edge_volume

MOST_SHIFT, ATTEMPTS = 0.05, 6  # cells at a time
SETTLED = 1e-4  # of the volume: one shift leaves about a hundredth of so small an excess
TRAVEL = 1.0  # cells that the interface moves before the surfaces are told apart again, which is work for the host


class VolumeKeeper:
    """`held` is the volume that each node should have inside. Only its sum about each surface means anything.

    At each step all surfaces move alike, to mend the total. After each cell of travel, each mends its own.
    """

    def __init__(self, interface: Interface, box: float) -> None:
        """`box` is the whole volume."""
        self.interface, self.block = interface, interface.block
        self.held, self.travel = quadrature.inside_volumes(interface, self.block.take()), 0.0
        self.lost, inside = 0.0, self._sums(self.held)[1]
        self._smaller = float(min(inside, box - inside)) if 0 < inside < (1 - 1e-9) * box else math.inf

    def state(self) -> dict[str, Any]:
        return {"held": self.held, "travel": self.travel, "lost": self.lost}

    def restore(self, state: dict[str, Any]) -> None:
        self.held, self.travel, self.lost = state["held"], state["travel"], state.get("lost", 0.0)

    def _sums(self, volumes: Array) -> Any:
        return self.block.reduce(_excess, None, volumes, self.held).sums

    def share_lost(self) -> float:
        """Of the smaller phase, with the bodies that have vanished."""
        with self.block.borrow() as volumes:
            return (
                float(self.lost + abs(self._sums(quadrature.inside_volumes(self.interface, volumes))[0]))
                / self._smaller
            )

    def add_flux(self, velocity: Array, duration: float) -> None:
        """Through the cut edges. It sums to zero about a closed surface, but not about one that spans the box."""
        before, self.held = self.held, self.block.copy(self.held, self.block.take())
        self.block.pool.give_back(before)
        self.block.each(_add_flux, self.interface.cut.count, self.interface, velocity, duration, self.held)

    def restore_volumes(self, band: Band) -> None:
        """By Newton's method, once the interface is located. `band` is that of before it moved."""
        block, interface, most = self.block, self.interface, MOST_SHIFT * min(self.block.spacing)
        distance: Array | float
        before, gain = 0.0, 1.0
        for _ in range(ATTEMPTS):
            with block.borrow() as volumes:
                quadrature.inside_volumes(interface, volumes)
                if self.travel >= TRAVEL and np.isfinite(interface.extent).all():
                    band, distance, settled = interface.band, self._by_surface(volumes, most), False
                else:
                    area, (excess, volume) = quadrature.over_interface(interface, 1.0), self._sums(volumes)
                    if excess * before < 0:  # in a film phi may be flat, so that the interface moves further
                        gain *= before / (before - excess)
                    before, distance = excess, float(np.clip(gain * excess / (area()[0] + 1e-300), -most, most))
                    settled = abs(excess) < SETTLED * volume or not area()[0]
            block.each(_shift_level, len(band.nodes), band.nodes, distance, float(interface.tiny), interface.phi)
            interface.locate(band.box)
            if settled:
                return

    def _by_surface(self, volumes: Array, most: float) -> Array:
        block, interface, xp, held = self.block, self.interface, self.block.xp, self.block.take()
        areas, swept = block.zeros(), block.view((volumes != self.held) | (interface.kind & CUT != 0))
        areas[interface.cut.nodes] = interface.per_node(quadrature.area_weights(interface) / 2)
        surfaces = Bodies(block, swept)
        area, excess = surfaces.total(areas), surfaces.total(volumes - self.held)
        # What a body that has vanished leaves over is shared among the others.
        distance = np.where(area > 0, excess / (area + 1e-300), 0.0) + excess[area == 0].sum() / (area.sum() + 1e-300)
        self.lost += float(abs(excess[area == 0]).sum())
        field = surfaces.spread(distance)
        held[...] = volumes - areas * field
        block.pool.give_back(self.held)
        self.held, self.travel = held, 0.0
        block.exchange_halo(field)
        out = xp.empty(len(nodes := interface.band.nodes))
        block.each(_of_nearest, len(nodes), nodes, interface.key, field, most, out)
        return out


def _shift_level(b: Block, i: Item, nodes: Array, distance: Array | float, tiny: float, phi: Array) -> None:
    """Each node keeps its side, for which u has been advected. So the volume has no jumps for Newton to swing over."""
    old = phi[nodes[i]]
    value = old + at(distance, i)
    phi[nodes[i]] = np.where(old > 0, np.maximum(value, 2 * tiny), np.minimum(value, -tiny))


def _excess(b: Block, node: Item, volumes: Array, held: Array) -> Reduced:
    return [volumes[node] - held[node], volumes[node]], []


def _of_nearest(b: Block, i: Item, nodes: Array, key: Array, field: Array, most: float, out: Array) -> None:
    way = sum((((key[nodes[i]] >> 5 * a) & 31) - 16) * stride for a, stride in enumerate(b.strides))
    out[i] = np.clip(field[nodes[i] + way], -most, most)


def _add_flux(b: Block, i: Item, interface: Interface, velocity: Array, duration: float, held: Array) -> None:
    node = interface.cut.nodes[i]
    gain: Item = 0.0
    for arm, (cut, _) in enumerate(interface.arms_of(i)):
        a, up = divmod(arm, 2)
        area = edge_volume(b, node, a, up) * math.prod(b.spacing) / b.spacing[a]
        gain = gain + np.where(cut, (2 * up - 1) * area * velocity[a, node - (1 - up) * b.strides[a]], 0.0)
    held[node] = held[node] + np.where(interface.phi[node] > 0, 0.0, duration * gain)
