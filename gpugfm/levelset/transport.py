"""Moves the level set, and keeps it fit to interpolate.

A velocity that is extended off the interface exists only in the band, and keeps phi a distance.
There the band's core holds transported values, and its rim is rebuilt before each move, so that no
stale value reaches the core. A flow that is given everywhere strains phi instead. Then no rebuilt
rim would match the core, and every node is carried.
"""

import math

from ..backends import Array
from .interface import Interface

CORE_CELLS = 5
PAPER_SWEEPS = 8  # per step; stopping short of convergence moves the interface at first order


def typical_grad_phi_norm(interface: Interface) -> float:
    return math.exp(interface.mean(interface.xp.log(interface.crossings.grad_phi_norm), 0.0))


def rebuild_band(interface: Interface) -> Array:
    """Writes the distance to the zero set of phi's six-point interpolant, which stays put. Returns the feet."""
    nodes = interface.band.nodes
    foot, interface.phi[nodes] = interface.closest(nodes, order=6, passes=8, tolerance=1e-3)
    interface.block.exchange_halo(interface.phi)
    return foot


def reinitialise(interface: Interface) -> Array:
    """The same for a phi of any scale, which is levelled off beyond the band."""
    foot, nodes, phi = rebuild_band(interface), interface.band.nodes, interface.phi
    distance, far = phi[nodes], (CORE_CELLS + 4) * max(interface.block.spacing)
    phi[...] = interface.xp.where(phi > 0, far, -far)
    phi[nodes] = distance
    interface.block.exchange_halo(phi)
    interface.tiny = 1e-9 * min(interface.block.spacing)
    return foot


def has_drifted(interface: Interface) -> bool:
    """Whether phi is no longer a distance.

    A node moves with its foot point, but does not turn with the normal, so phi steepens steadily where the
    interface turns. Holding that to the square of the curvature per cell keeps phi's error in the band of
    third order, and stays well above the fourth-order error of the measured grad_phi_norm.
    """
    block, nodes, phi = interface.block, interface.crossings.node, interface.phi
    drift = interface.xp.log(interface.crossings.grad_phi_norm)
    if interface.mean(abs(drift), 0.0) > 0.05:
        return True
    allowed = math.sqrt(max(interface.mean(drift, 0.0), 0.0)) / 2
    if allowed <= 2 / max(axis.nodes for axis in block.axes):  # the curvature of a circle that fills the box
        return False
    # Beside a wall, the second difference is that of the next node within.
    places = interface.xp.clip(block.position(nodes), block.column("low") + 1, block.column("high") - 1)
    nodes = (places.astype(nodes.dtype) * block.column("strides")).sum(axis=0)
    curvature = sum(
        (phi[nodes - stride] - 2 * phi[nodes] + phi[nodes + stride]) / h**2
        for stride, h in zip(block.strides, block.spacing, strict=True)
    )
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
    flat = (xp.minimum(*rises) > 3) | (crossings.grad_phi_norm < 1e-3 * typical_grad_phi_norm(interface))
    return interface.mean(1.0 * (step | flat), 0.0) > 0.05


def rebuild_rim(interface: Interface, with_feet: bool) -> Array:
    """Writes the distance into the rim. On request, returns the whole band's foot points."""
    band = interface.band
    rim = interface.xp.flatnonzero(band.squared > CORE_CELLS**2)
    foot, distance = interface.closest(band.nodes if with_feet else band.nodes[rim], order=4, passes=5, tolerance=0.1)
    interface.block.put(interface.phi, band.nodes[rim], distance[rim] if with_feet else distance)
    interface.block.exchange_halo(interface.phi)
    return foot


def carry(interface: Interface, shift: Array, old_phi: Array, banded: bool) -> None:
    """Replaces phi, of which `old_phi` is a copy, by its value at the departure points, in the band or everywhere."""
    block = interface.band.box if banded else interface.block
    fields = shift, old_phi, interface.kind, interface.key
    block.run("carry_level_set", *fields, interface.tiny, interface.phi, BANDED=banded)


def carry_band(interface: Interface, phi: Array, shift: Array) -> Array:
    """The paper's interpolant of phi at the departure points of the band's nodes."""
    nodes = interface.band.nodes
    out = interface.xp.empty(len(nodes))
    interface.block.run("carry_band", len(nodes), nodes, shift, phi, interface.kind, out)
    return out


def _heun(interface: Interface, kernel: str, field: Array, arguments: tuple[Array, ...], sweeps: int) -> None:
    """Second-order Runge-Kutta in pseudo-time, from a kernel's Euler step."""
    block, nodes = interface.block, interface.band.nodes
    stepped = interface.xp.empty(len(nodes))
    values = field[nodes]
    for _ in range(sweeps):
        for last in (False, True):
            block.run(kernel, len(nodes), nodes, field, *arguments, stepped)
            if last:
                values += stepped
                values /= 2
            block.put(field, nodes, values if last else stepped)
            block.exchange_halo(field, 2)
    block.exchange_halo(field)


def relax_to_distance(interface: Interface) -> None:
    """The paper's reinitialisation, about crossings from a cubic, on which the two ends of an arm agree."""
    interface.measure(cubic=True)
    arguments = (interface.kind, interface.row, interface.theta, interface.cut.count)
    _heun(interface, "reinitialise", interface.phi, arguments, PAPER_SWEEPS)


def extend(interface: Interface, velocity: Array, on_crossings: Array) -> None:
    """The paper's velocity extension: makes each component constant along normals."""
    xp, nodes, cuts = interface.xp, interface.band.nodes, interface.cut.count
    table, pulls = xp.zeros(interface.theta.shape), xp.empty((len(velocity), len(nodes)))
    arms = interface.kind, interface.row, interface.theta
    interface.block.run("upwind_pulls", len(nodes), nodes, interface.phi, *arms, cuts, pulls)
    for field, values in zip(velocity, on_crossings, strict=True):
        table.ravel()[interface.crossings.entry] = values
        _heun(interface, "extend", field, (pulls, *arms, table, cuts), 20)
