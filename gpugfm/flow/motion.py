"""The interface in a solved flow."""

from typing import Any

import numpy as np

from ..backends import Array
from ..levelset import quality
from ..motion.extended import Extended
from ..scalar import Solution, Step
from .solved import SolvedFlow
from .volume import VolumeKeeper


class CarriedInterface(Extended):
    """The velocity has a kink at the interface. That of the closest point has none, so the curvature stays smooth."""

    transported = False  # it keeps its own volume
    accurate_cells, merges = 0.5, True
    flow: SolvedFlow

    def __init__(self, flow: SolvedFlow) -> None:
        super().__init__(flow)
        self.keeper, self._speed = VolumeKeeper(self.interface), (-1, 0.0)

    def state(self) -> dict[str, Any]:
        return self.keeper.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.keeper.restore(state)

    def free_memory(self, old: Solution) -> None:
        """The departure points are yet to serve u."""
        old.release()

    def velocity(self, step: Step, old: Solution, foot: Array) -> Array:
        return self.flow.carrying(step, foot)

    def move(self, step: Step, old: Solution) -> bool:
        flow, interface, keeper = self.flow, self.interface, self.keeper
        flow.advect(step)
        if not np.isfinite(interface.extent).all():
            return False
        keeper.travel += step.dt * self.speed(old, step.dt)
        if flow.passes_through:
            keeper.add_flux(flow.velocity, step.dt / 2)
        super().move(step, old)
        return True

    def merge(self, step: Step, before: Array) -> None:
        self.block.exchange_halo(self.interface.phi, 1)
        self.flow.advect_heavy(step, before)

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
