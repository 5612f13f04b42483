"""Shares the driving force between two edges that the interface runs between.

An edge takes its own side's force up to halfway to the next, which is wrong by part of a cell. Here each takes the
integral of the force times its hat function, whose slope goes as 1 / viscosity. Layered flow is then exact.
"""

from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, sided, widths
from ..model import ValidatedFlow
from .momentum import Forces, Matrix, driving_force, is_free
from .staggered import edge_volume
from .tension import Tension
from .walls import FlowWalls, ends


def share_forces(tension: Tension, given: ValidatedFlow, weight: float, balance: tuple[Any, ...], r: Array) -> None:
    """Adds to the first residual. `balance` has the arguments of `driving_force`.

    The force is explicit. It is the opposite of the viscous one, so it is small where the step is not stiff.
    """
    interface, block, nodes = tension.interface, tension.block, tension.interface.band.near.nodes
    with block.borrow(block.dimension) as driving:
        block.each(_fill_driving, len(nodes), nodes, *balance, driving)
        tension.add_to(driving)
        block.exchange_halo(driving, 1)
        block.each(_share, len(nodes), nodes, balance[0].walls, interface.phi, given.viscosity, weight, driving, r)


def _fill_driving(
    b: Block, i: Item, nodes: Array, m: Matrix, forces: Forces, value: Array, lag: float, x: Array, out: Array
) -> None:
    for a in range(b.dimension):
        out[a, nodes[i]] = driving_force(b, nodes[i], a, m, forces, value, lag, x)


def _share(
    b: Block,
    i: Item,
    nodes: Array,
    walls: FlowWalls,
    phi: Array,
    viscosity: Any,
    weight: float,
    driving: Array,
    r: Array,
) -> None:
    node, on_walls = nodes[i], ends(b, nodes[i])
    for a, along in enumerate(b.strides):
        level, volume = phi[node] + phi[node + along], edge_volume(b, node, a)
        gain: Item = 0.0
        own, other = sided(viscosity, level > 0, node), sided(viscosity, level <= 0, node)
        for arm in (arm for arm in range(2 * b.dimension) if arm // 2 != a):
            c, way = arm // 2, arm % 2 * 2 - 1
            beside = node + np.where(on_walls[arm], 0, way * b.strides[c])
            rise = phi[beside] + phi[beside + along] - level
            cut = ((level + rise > 0) != (level > 0)) & is_free(b, beside, a, walls)
            theta = np.where(cut, -level, 0.0) / np.where(cut, rise, 1.0)
            hat = (1 - theta) * own / ((1 - theta) * own + theta * other + 1e-300)  # its value on the interface
            near = (theta * (1 + hat) - 1) / 2 * driving[a, node]
            far = (1 - theta) * hat / 2 * driving[a, beside]
            aligned = np.clip(rise * rise / (2 * b.spacing[c] * b.spacing[c]) - 1, 0.0, 1.0)  # cos(2 angle)
            shared = (near + far * volume / edge_volume(b, beside, a)) / widths(b, node)[c]
            gain = gain + np.where(cut, aligned * aligned * shared, 0.0)
        r[a, node] = r[a, node] + np.where(is_free(b, node, a, walls), weight * gain, 0.0)
