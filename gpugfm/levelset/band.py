"""Keeps the level set a distance in the band about the interface, by closest points.

A velocity that is extended off the interface exists only in the band. There the band's core holds transported
values, and its rim is rebuilt before each move, so that no stale value reaches the core. A flow that is given
everywhere strains phi instead. Then no rebuilt rim would match the core, and every node is advected.
"""

import math
from typing import Any

from ..backends import Array
from .interface import BAND_CELLS, Interface

CORE_CELLS = 5  # the band's nine cells, less the reach of an eight-point stencil
TINY = 1e-9  # cells: a node this near to the interface lies on it, to rounding
# By trial: how far |grad phi| may stray from 1, and the share of the interface on which phi may be poorly resolved.
MOST_DRIFT = MOST_DEGRADED = 0.05


def _closest(interface: Interface, nodes: Array, span: int, passes: int, tolerance: float) -> tuple[Array, Array]:
    """For band nodes: the foot point and the signed distance, from an interpolant of `span` nodes per axis."""
    foot, distance = interface.xp.empty((interface.block.dimension, len(nodes))), interface.xp.empty(len(nodes))
    search = {"passes": passes, "tolerance": tolerance, "crosses": int(not interface.mirrored), "SPAN": span}
    fields = {"phi": interface.phi, "key": interface.key, "foot": foot, "distance": distance}
    interface.block.run("closest_points", count=len(nodes), nodes=nodes, **fields, **search)
    return foot, distance


def rebuild_band(interface: Interface) -> Array:
    """Writes the distance to the zero set of phi's six-point interpolant, which stays put. Returns the feet."""
    nodes = interface.band.nodes
    foot, interface.phi[nodes] = _closest(interface, nodes, span=6, passes=8, tolerance=1e-3)
    interface.block.exchange_halo(interface.phi)
    return foot


def rebuild_rim(interface: Interface, with_feet: bool) -> Array:
    """Writes the distance into the rim, where a rough one will do. On request, returns the whole band's feet."""
    band = interface.band
    rim = interface.xp.flatnonzero(band.squared > CORE_CELLS**2)
    foot, distance = _closest(interface, band.nodes if with_feet else band.nodes[rim], span=4, passes=5, tolerance=0.1)
    interface.block.put(interface.phi, band.nodes[rim], distance[rim] if with_feet else distance)
    interface.block.exchange_halo(interface.phi)
    return foot


def reinitialise(interface: Interface) -> Array:
    """Rebuilds the band from a phi of any scale, and levels it off beyond the band. Returns the feet."""
    block, foot, nodes, phi = interface.block, rebuild_band(interface), interface.band.nodes, interface.phi
    distance, far = phi[nodes], BAND_CELLS * max(block.spacing)
    block.view(phi)[...] = interface.xp.where(block.view(phi) > 0, far, -far)
    phi[nodes] = distance
    block.exchange_halo(phi)
    interface.tiny = TINY * min(block.spacing)
    return foot


def has_drifted(interface: Interface) -> bool:
    """Whether phi is no longer a distance.

    A node moves with its foot point, but does not turn with the normal, so phi steepens steadily where the
    interface turns. Holding that to the square of the curvature per cell keeps phi's error in the band of
    third order, and stays well above the fourth-order error of the measured gradient.
    """
    block, nodes, phi = interface.block, interface.crossings.node, interface.phi
    drift = interface.xp.log(interface.crossings.grad_phi_norm)
    if interface.mean(abs(drift), 0.0) > MOST_DRIFT:
        return True
    allowed = math.sqrt(max(interface.mean(drift, 0.0), 0.0)) / 2
    if allowed <= 2 / max(axis.nodes for axis in block.axes):  # the curvature of a circle that fills the box
        return False
    # Beside a wall, the second difference is that of the next node within.
    places = interface.xp.clip(block.position(nodes), block.column("low") + 1, block.column("high") - 1)
    nodes = (places.astype(nodes.dtype) * block.column("strides")).sum(axis=0)
    axes = zip(block.strides, block.spacing, strict=True)
    curvature: Any = sum((phi[nodes - stride] - 2 * phi[nodes] + phi[nodes + stride]) / h**2 for stride, h in axes)
    return allowed > max(block.spacing) * math.sqrt(interface.mean(curvature**2, 0.0))


def is_degraded(interface: Interface) -> bool:
    """Whether phi is poorly resolved on a fair part of the interface.

    Three cells out, it then rises far less (a step) or far more (a flat spot) on both sides than its
    slope promises. A thin filament fails on one side only, and reinitialising would erode it.
    """
    block, crossings, xp = interface.block, interface.crossings, interface.xp
    length, rises = 3 * min(block.spacing), []
    for way in (length, -length):
        points = crossings.points + way * crossings.normal / block.column("spacing")
        phi = block.interpolate(interface.phi, points, 2)
        within = ((points >= block.column("low")) & (points <= block.column("high"))).all(axis=0)
        rises.append(xp.where(within, phi / (way * crossings.grad_phi_norm), 1.0))
    step = (xp.maximum(*rises) < 0.5) & (xp.minimum(*rises) > 0.2)
    flat = (xp.minimum(*rises) > 3) | (crossings.grad_phi_norm < 1e-3 * interface.typical_grad_phi_norm())
    return interface.mean(1.0 * (step | flat), 0.0) > MOST_DEGRADED
