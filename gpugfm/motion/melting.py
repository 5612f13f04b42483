"""A front whose own speed along n comes on top of the flow."""

from typing import Any, Protocol

import numpy as np

from ..advection.flow import Flow
from ..backends import Array, Block
from ..backends.items import Item, column, dot
from ..model import Field
from ..scalar import Solution, Step
from .extended import Extended
from .nucleation import Nucleation


class Front(Protocol):
    capillary: bool
    latent_heat: Field
    melting_point: Field

    def speed(self, solution: Solution, points: Array, normal: Array) -> Array: ...

    def first_advance(self, solution: Solution, points: Array, normal: Array) -> Array: ...

    def stable_step(self, solution: Solution) -> float: ...


def _add_front(
    b: Block,
    i: Item,
    step: Step,
    speeds: Array,
    earlier: Array | None,
    normal: Array,
    most: float,
    velocity: Array,
    advance: Array,
) -> None:
    speed, n = speeds[i], column(normal, i)
    if earlier is not None:  # a new front slows so fast that the extrapolation would turn it round
        speed = speed + np.clip(step.ratio / 2 * (speed - earlier[i]), -abs(speed) / 2, abs(speed) / 2)
    # The step suits the speeds at the crossings. Between them, in a gap that closes, fits can give any speed,
    # and that would carry the other phase to nodes deep in the band.
    cells = [part / h for part, h in zip(n, b.spacing, strict=True)]
    speed = speed / np.maximum(abs(speed) * step.dt * np.sqrt(dot(cells, cells)) / most, 1.0)
    for row, part in zip(velocity, n, strict=True):
        row[i] = row[i] + speed * part
    advance[i] = step.dt * dot(column(velocity, i), n)


class MeltingFront(Extended):
    material, transported, merges = False, False, True
    most_cells, accurate_cells = 0.75, 0.25  # by trial: the speed is explicit, and is a derivative of u

    def __init__(self, flow: Flow, law: Front) -> None:
        super().__init__(flow)
        self.law, self._speed_before = law, self.block.zeros()
        # Curvature takes second derivatives of phi, so with capillarity the band is redistanced at every step.
        self.always_redistance = law.capillary

    def begin(self, solution: Solution, conserved: bool) -> None:
        self._nucleation, self._conserved = Nucleation(solution, self.law.melting_point), conserved

    def settle(self, solution: Solution, step: Step) -> None:
        self._nucleation.start_fronts(solution)

    def merge(self, step: Step, before: Array, shift: Array) -> None:
        nodes, phi, tiny = self.interface.band.nodes, self.interface.phi, self.interface.tiny
        self.block.run(
            "close_slivers", count=len(nodes), nodes=nodes, before=before, advance=self._advance, tiny=tiny, phi=phi
        )

    def state(self) -> dict[str, Any]:
        return {"front_speed": self._speed_before}

    def restore(self, state: dict[str, Any]) -> None:
        self._speed_before = state["front_speed"]

    def velocity(self, step: Step, old: Solution, foot: Array) -> Array:
        block, normal, before = self.block, self.interface.normal_at(foot), self._speed_before
        speed, velocity, nodes = (
            self.law.speed(old, foot, normal),
            super().velocity(step, old, foot),
            self.interface.band.nodes,
        )
        self._speed_before, self._advance = block.take(), self.xp.empty(len(nodes))
        block.run("add_scaled", x=before, factor=0.0, y=before, out=self._speed_before)
        block.put(self._speed_before, nodes, speed)
        block.exchange_halo(self._speed_before)
        if old.initial and not self._conserved:  # which keeps that heat in u
            speed = speed + self.law.first_advance(old, foot, normal) / step.dt
        earlier = None
        if step.ratio:  # for Adams-Bashforth, along the front's own path
            path = foot - step.dt / step.ratio * velocity / block.column("spacing") if self.flow.moves else foot
            earlier = block.interpolate(before, path)
        block.each(_add_front, len(nodes), step, speed, earlier, normal, 2 * self.most_cells, velocity, self._advance)
        return velocity

    def _slip(self, solution: Solution) -> Array:
        return self.law.speed(solution, self.interface.crossings.points, self.interface.crossings.normal)

    def phase_change(self, solution: Solution) -> tuple[Array, Array]:
        return self._slip(solution), solution.geometry.on_crossings(self.law.latent_heat, solution.time)

    def speed(self, solution: Solution, dt: float) -> float:
        # A flow may carry the front three times as far as it may melt.
        carried = super().speed(solution, dt) / 3
        melting = self.fastest(self.interface.crossings.normal, self._slip(solution))
        return max(melting, carried)

    def stable_step(self, solution: Solution) -> float:
        return self.law.stable_step(solution)
