"""What the step asks of a motion, with the answers for an interface at rest."""

import math
from typing import Any

from ..advection.flow import Flow
from ..backends import Array, Block
from ..backends.items import Item, Reduced, at, dot
from ..scalar import Solution, Step


def _squared_speed(b: Block, i: Item, velocity: Array, factor: Array | float) -> Reduced:
    cells = [row[i] * at(factor, i) / h for row, h in zip(velocity, b.spacing, strict=True)]
    return [], [dot(cells, cells)]


class Motion:
    rests = True
    material = True  # whether no fluid crosses the interface
    transported = False  # whether the flow alone moves it, so that a change of volume is an error of transport
    most_cells = math.inf  # the longest move, as `speed` counts it, that one step can follow
    accurate_cells = math.inf  # and the longest that the automatic step allows

    def __init__(self, flow: Flow) -> None:
        self.flow, self.interface, self.block, self.xp = flow, flow.geometry.interface, flow.block, flow.xp

    def begin(self, solution: Solution, conserved: bool) -> None:
        """Sees the initial data, in a resumed run too, and whether the amount will be held to its balance."""

    def settle(self, solution: Solution, step: Step) -> None:
        """After a step's solve, starts any new interface that u calls for."""

    def move(self, step: Step, old: Solution) -> bool:
        """Gives the interface a new array for phi, or returns False."""
        return False

    def locate(self) -> None:
        """Finds the interface in its new place, once u has been advected over the old one."""
        self.interface.locate()

    def speed(self, solution: Solution, dt: float) -> float:
        """In cells per unit time, over a step of about dt."""
        return 0.0

    def stable_step(self, solution: Solution) -> float:
        return math.inf

    def given_slip(self, solution: Solution, dt: float) -> Array | None:
        """The crossings' speed along n through the fluid, if the user's data give it one."""
        return None

    def phase_change(self, solution: Solution) -> tuple[Array, Array] | None:
        """The same if u does, and the latent heat there."""
        return None

    def finding(self) -> str | None:
        """What the grid has been too coarse for."""
        return None

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Takes up what `state` gave."""

    def fastest(self, velocity: Array, factor: Array | float = 1.0) -> float:
        return math.sqrt(max(self.block.reduce(_squared_speed, velocity.shape[1], velocity, factor).maxima[0], 0.0))
