"""Moves the level set in a narrow band, and keeps it fit to interpolate.

The band's core holds transported values. Its rim is rebuilt from the interface before each move,
so that no stale value ever reaches the core. Beyond the band only the sign of phi is current.
"""

import math

from ..backends import Array
from .interface import Interface

CORE_CELLS = 5
MOST_BAND_MOVE = 3.0  # cells; after a longer move the core would have left the band
DRIFT_LIMIT = 3.0  # the factor by which phi may steepen or flatten before it is reinitialised
PAPER_SWEEPS = 4


def typical_steepness(interface: Interface) -> float:
    return math.exp(interface.mean(interface.xp.log(interface.crossings.steepness), 0.0))


def reinitialise(interface: Interface) -> None:
    """Replaces phi by the distance to its own six-point interpolant's zero set, which thus stays put."""
    nodes, phi = interface.band.nodes, interface.phi
    distance = interface.closest(nodes, order=6, passes=6)[1]
    far = (CORE_CELLS + 4) * max(interface.block.spacing)
    phi[...] = interface.xp.where(phi > 0, far, -far)
    interface.tiny = 1e-9 * min(interface.block.spacing)
    phi[nodes] = distance
    interface.block.fill(phi)


def is_degraded(interface: Interface) -> bool:
    """Whether the steepness of phi has drifted apart along the interface."""
    xp, logs = interface.xp, interface.xp.log(interface.crossings.steepness)
    spread = interface.mean(abs(logs - interface.mean(logs, 0.0)), 0.0)
    return spread > math.log(DRIFT_LIMIT)


def rebuild_rim(interface: Interface, with_feet: bool) -> Array:
    """Continues phi linearly from the interface into the rim. On request, returns the whole band's foot points."""
    band = interface.band
    rim = interface.xp.flatnonzero(band.squared > CORE_CELLS**2)
    foot, distance, steepness = interface.closest(band.nodes if with_feet else band.nodes[rim], order=4, passes=4)
    values = distance * interface.xp.maximum(steepness, 1e-3 * typical_steepness(interface))
    interface.phi[band.nodes[rim]] = values[rim] if with_feet else values
    interface.block.fill(interface.phi)
    return foot


def carried(interface: Interface, phi: Array, nodes: Array, shift: Array) -> Array:
    """phi at the nodes' departure points, which lie `shift` cells away."""
    out = interface.xp.empty(len(nodes))
    shift = interface.xp.ascontiguousarray(shift)
    interface.block.run("carry_level_set", len(nodes), nodes, shift, phi, interface.kind, out, CUBIC=interface.cubic)
    return out


def nodes_to_move(interface: Interface, shift: Array) -> Array:
    """The band or, for a long move, every node."""
    nodes = interface.band.nodes
    move = interface.xp.take(shift, nodes, axis=1)
    return nodes if interface.block.extremes((move * move).sum(axis=0))[1] <= MOST_BAND_MOVE**2 else interface.block.nodes()


def _heun(interface: Interface, kernel: str, field: Array, arguments: tuple[Array, ...], sweeps: int) -> None:
    """Second-order Runge-Kutta in pseudo-time, from a kernel's Euler step."""
    block, nodes = interface.block, interface.band.nodes
    stepped = interface.xp.empty(len(nodes))
    for _ in range(sweeps):
        before = field[nodes]
        for last in (False, True):
            block.run(kernel, len(nodes), nodes, field, *arguments, stepped)
            field[nodes] = (before + stepped) / 2 if last else stepped
            block.fill(field, 2)
    block.fill(field)


def relax_to_distance(interface: Interface) -> None:
    """The paper's reinitialisation."""
    arguments = (interface.kind, interface.row, interface.theta, interface.cut.count)
    _heun(interface, "reinitialise", interface.phi, arguments, PAPER_SWEEPS)


def extend(interface: Interface, field: Array, on_crossings: Array) -> None:
    """The paper's velocity extension: makes the field constant along normals."""
    table = interface.xp.zeros(interface.theta.shape)
    table.ravel()[interface.crossings.entry] = on_crossings
    arguments = (interface.phi, interface.kind, interface.row, interface.theta, table, interface.cut.count)
    _heun(interface, "extend", field, arguments, 20)
