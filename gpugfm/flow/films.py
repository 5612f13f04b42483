"""Films and threads of a few cells, across which a distance has a ridge."""

from functools import reduce

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, position, put
from ..levelset.interface import Interface
from .walls import ends

RIDGE = 0.55  # cells: its least second difference, as in kernels/levelset/sliver.cu
RIDGE_REACH, DEPTH = 2, 1.5  # cells: how far from a ridge a polynomial rings, and from the interface that matters
THINNEST = 0.4  # cells: half of the thickness at which a film or a thread breaks
STEEP = 0.6  # phi's slope on either side of a node: 1 across a film, and near 0 along a smooth surface


def carry_films(interface: Interface, before: Array, shift: Array, stranded: list[float]) -> None:
    """Beside a ridge, carries phi by ENO from before it was rebuilt. Wide stencils would make a film swell."""
    block, nodes = interface.block, interface.band.near.nodes
    values = block.xp.empty(len(nodes))
    block.run("advect_band", count=len(nodes), nodes=nodes, shift=shift, phi=before, kind=interface.kind, out=values)
    block.each(_beside_ridges, len(nodes), nodes, before, values, float(interface.tiny), interface.phi)
    block.exchange_halo(interface.phi, 1)
    block.each(_broken, len(nodes), nodes, interface.phi, stranded, values)
    block.put(interface.phi, nodes, values)
    block.exchange_halo(interface.phi, 1)


def smoothness(interface: Interface) -> Array:
    """By near node: 1, but 0 beside a ridge or a corner, where no slope of the velocity can be trusted."""
    out = interface.xp.empty(len(nodes := interface.band.near.nodes))
    interface.block.each(_smoothness, len(nodes), nodes, interface.phi, out)
    return out


def _bend(b: Block, node: Item, phi: Array) -> Item:
    """The greatest second difference along the axes about a node, in cells, on ridges lower than DEPTH."""
    bends = []
    for x, low, high, stride, h in zip(position(b, node), b.low, b.high, b.strides, b.spacing, strict=True):
        places = (x + k for k in range(-RIDGE_REACH - 1, RIDGE_REACH + 2))
        mirrored = (
            np.clip(np.where(k < low, 2 * low - k, np.where(k > high, 2 * high - k, k)), low, high) for k in places
        )
        line = [phi[node + (k - x) * stride] for k in mirrored]
        bends += [
            np.where(abs(line[k]) < DEPTH * h, abs(line[k - 1] - 2 * line[k] + line[k + 1]) / h, 0.0)
            for k in range(1, len(line) - 1)
        ]
    return reduce(np.maximum, bends)


def _smoothness(b: Block, i: Item, nodes: Array, phi: Array, out: Array) -> None:
    out[i] = np.clip(2 - 2 * _bend(b, nodes[i], phi) / RIDGE, 0.0, 1.0)


def _beside_ridges(b: Block, i: Item, nodes: Array, before: Array, values: Array, tiny: float, phi: Array) -> None:
    near = (_bend(b, nodes[i], before) > RIDGE) & (abs(before[nodes[i]]) < DEPTH * reduce(np.maximum, b.spacing))
    put(phi, nodes[i], np.where(abs(values[i]) < tiny, -tiny, values[i]), near)


def _broken(b: Block, i: Item, nodes: Array, phi: Array, stranded: list[float], out: Array) -> None:
    """The level set, less what is thinner than a cell. A wall mirrors it.

    The velocity across a film vanishes with its thickness, so by itself it would thin for ever, and its curvature,
    which the grid cannot follow, would drive a flow. A film on a wall's nodes alone cannot move at all. By arm,
    `stranded` is the sign of phi in such films as are to break at any thickness.
    """
    node, on_walls = nodes[i], ends(b, nodes[i])
    value = here = phi[node]
    for a, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True)):
        below, above = (
            phi[node + np.where(on_walls[2 * a + end], -way, way)] for end, way in enumerate((-stride, stride))
        )
        across = np.minimum(-np.sign(here) * below, -np.sign(here) * above)
        stuck = sum(np.where(on_walls[arm], stranded[arm], 0.0) for arm in (2 * a, 2 * a + 1)) * here > 0
        # Such a film is not rebuilt, and flattens. Its slope still shows over two cells.
        second = phi[node + np.where(stuck, np.where(on_walls[2 * a], 2 * stride, -2 * stride), 0)]
        steep = (across + abs(here) > STEEP * h) | (abs(second - here) > STEEP * h)
        thin = (across > 0) & (stuck | (abs(here) < THINNEST * h)) & steep
        value = np.where(thin, (below + above) / 2, value)
    out[i] = value
