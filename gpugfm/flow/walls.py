"""The flow's walls."""

import math

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, girth, mean_girth, position, widths
from ..errors import InputError
from ..levelset.geometry import Geometry
from ..model import NoSlip, Outflow, Periodic, ValidatedFlow, all_zero, names_time

IMBALANCE = 0.02  # the share of the inflow that may fail to leave a closed box, since its sum is only second order


class FlowWalls:
    """Its lists are by arm, and are numbers so that one kernel serves all kinds of wall."""

    def __init__(self, geometry: Geometry, given: ValidatedFlow) -> None:
        self.geometry, self.block, self._given = geometry, geometry.block, given.walls
        self.is_open = [isinstance(wall, Outflow) for wall in given.walls]
        self.open = [float(flag) for flag in self.is_open]
        # Whether the velocity along it is given: the wall's own, or at an outflow that of the next layer.
        self.holds = [
            float(isinstance(wall, Outflow) or (isinstance(wall, NoSlip) and max(given.viscosity) > 0))
            for wall in given.walls
        ]
        self.sticks = [holds - is_open for holds, is_open in zip(self.holds, self.open, strict=True)]
        self._moving = {
            arm: wall.velocity
            for arm, wall in enumerate(given.walls)
            if isinstance(wall, NoSlip) and not all_zero(wall.velocity)
        }
        self.varies = any(map(names_time, self._moving.values()))
        self.velocity: Array | None = self.block.zeros(self.block.dimension) if self._moving else None  # on their nodes
        self.lets_through = any(self.is_open) or any(
            len(parts) == 1 or parts[arm // 2].constant != 0 for arm, parts in self._moving.items()
        )
        self.excess = 0.0  # what enters a closed box per unit time, in cells, through the error of its sum
        self._time: float | None = None

    def update(self, time: float) -> None:
        """Where walls meet, each keeps its own normal component."""
        velocity, walls, sampler = self.velocity, self.geometry.walls, self.geometry.sampler
        if velocity is None or self._time == time or (self._time is not None and not self.varies):
            return
        self._time, found = (
            None,
            {arm: sampler.vector_at(parts, walls[arm].points, time) for arm, parts in self._moving.items()},
        )
        for arm, values in found.items():
            velocity[:, walls[arm].nodes] = values
        for arm, (wall, given) in enumerate(zip(walls, self._given, strict=True)):
            if not isinstance(given, Outflow | Periodic):
                velocity[wall.axis, wall.nodes] = found[arm][wall.axis] if arm in found else 0.0
        self.geometry.require_finite("flow.walls", velocity, time)
        self.block.exchange_halo(velocity)
        if self.lets_through and not any(self.is_open):
            net, gross = self.block.reduce(_inflow, None, velocity).sums
            if abs(net) > IMBALANCE * gross:
                volume = net * math.prod(self.block.spacing)
                raise InputError(
                    f"flow.walls: they let in a volume of {volume:.3g} per unit time when t = {time:g}, and the fluids"
                    " are incompressible. Make a wall an Outflow()."
                )
            self.excess = float(net)
        self._time = time


def bits(flags: list[float]) -> int:
    return sum(int(flag) << arm for arm, flag in enumerate(flags))


def ends(b: Block, node: Item) -> list[Item]:
    """By arm, whether the node lies on that wall."""
    return [x == end for x, *both in zip(position(b, node), b.low, b.high, strict=True) for end in both]


def on_any(flags: list[float], on_walls: list[Item], but: int = -1) -> Item:
    """Whether a node lies on a flagged wall, other than those across one axis."""
    return (
        sum(
            np.where(on, flag, 0.0)
            for arm, (flag, on) in enumerate(zip(flags, on_walls, strict=True))
            if arm // 2 != but
        )
        > 0
    )


def inflow_at(b: Block, node: Item, walls: Array) -> Item:
    """Into a node's cell, over the volume of a whole one."""
    x, shares, on_walls = position(b, node)[0], widths(b, node), ends(b, node)
    areas = [
        math.prod(shares) / share * (mean_girth if a else girth)(b, x) / h
        for a, (share, h) in enumerate(zip(shares, b.spacing, strict=True))
    ]
    return sum(
        np.where(on, (1 - arm % 2 * 2) * areas[arm // 2] * walls[arm // 2, node], 0.0)
        for arm, on in enumerate(on_walls)
    )


def _inflow(b: Block, node: Item, walls: Array) -> Reduced:
    inflow = inflow_at(b, node, walls)
    return [inflow, abs(inflow)], []
