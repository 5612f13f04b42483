"""The interface in a solved flow."""

from typing import Any

import numpy as np

from ..backends import Array
from ..levelset import quality
from ..model import box_volume
from ..motion.extended import Extended
from ..scalar import Solution, Step
from .contact import square_up
from .films import carry_films
from .solved import SolvedFlow
from .volume import VolumeKeeper

# Cells of travel between rebuildings of phi, each of which stirs a drop at rest. But where the phases slip, viscosity
# does not damp the ripples of phi, and it is rebuilt at every step. So it is in oblong cells, where the coarser
# axis does not see the ripples of the finer.
REDISTANCE, OBLONG = 0.05, 1.02
LOST = 0.01  # of the smaller phase's volume


class CarriedInterface(Extended):
    """The velocity has a kink at the interface. That of the closest point has none, so the curvature stays smooth."""

    transported = False  # it keeps its own volume
    accurate_cells, merges = 0.5, True
    flow: SolvedFlow

    def __init__(self, flow: SolvedFlow) -> None:
        super().__init__(flow)
        self.keeper, self._speed = VolumeKeeper(self.interface, box_volume(flow.geometry.grid)), (-1, 0.0)
        self._strained, self._oblong = 0.0, max(self.block.spacing) > OBLONG * min(self.block.spacing)

    def state(self) -> dict[str, Any]:
        return self.keeper.state() | {"strained": self._strained}

    def restore(self, state: dict[str, Any]) -> None:
        self.keeper.restore(state)
        self._strained = state.get("strained", 0.0)

    def velocity(self, step: Step, old: Solution, foot: Array) -> Array:
        return self.flow.transport.carrying(step, foot)

    def move(self, step: Step, old: Solution) -> bool:
        flow, keeper, transport = self.flow, self.keeper, self.flow.start_step()
        if exists := bool(np.isfinite(self.interface.extent).all()):
            travel = step.dt * self.speed(old, step.dt)
            self.always_redistance = transport.slip > 0 or self._oblong or self._strained + travel > REDISTANCE
            self._strained = 0.0 if self.always_redistance else self._strained + travel
            keeper.travel += travel
            if flow.passes_through:
                keeper.add_flux(flow.velocity, step.dt / 2)
            super().move(step, old)
        transport.advect(step, flow.departure_points(step))
        return exists

    def merge(self, step: Step, before: Array, shift: Array) -> None:
        transport = self.flow.transport
        stranded = [flag * transport.heavy_sign * (transport.slip > 0) for flag in self.flow.walls.sticks]
        carry_films(self.interface, before, shift, stranded)
        if any(self.flow.walls.sticks):
            square_up(self.interface, self.flow.walls.sticks)

    def finding(self) -> str | None:
        if (share := self.keeper.share_lost()) < LOST:
            return None
        return (
            f"Drops or bubbles with {share:.0%} of a phase's volume became thinner than a cell, and vanished. Any"
            " others took up their volume. Use more cells."
        )

    def locate(self) -> None:
        band = self.interface.band
        super().locate()
        self.keeper.restore_volumes(band)

    def settle(self, solution: Solution, step: Step) -> None:
        if self.flow.passes_through:
            self.keeper.add_flux(self.flow.velocity, step.dt / 2)

    def speed(self, solution: Solution, dt: float) -> float:
        if self._speed[0] != self.interface.version:
            quality.survey_drift(self.interface)  # for `move`
            self._speed = (
                self.interface.version,
                self.fastest(self.flow.at(self.interface.crossings.points, solution.time)),
            )
        return self._speed[1]
