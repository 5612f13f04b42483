"""A front whose own speed along n comes on top of the flow."""

from typing import Any, Protocol

from ..advection.flow import Flow
from ..backends import Array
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

    def settle(self, solution: Solution) -> None:
        self._nucleation.start_fronts(solution)

    def merge(self, step: Step, before: Array, velocity: Array) -> None:
        nodes, phi, tiny = self.interface.band.nodes, self.interface.phi, self.interface.tiny
        advance = step.dt * (velocity * self._normal).sum(axis=0)
        self.block.run(
            "close_slivers", count=len(nodes), nodes=nodes, before=before, advance=advance, tiny=tiny, phi=phi
        )

    def state(self) -> dict[str, Any]:
        return {"front_speed": self._speed_before}

    def restore(self, state: dict[str, Any]) -> None:
        self._speed_before = state["front_speed"]

    def velocity(self, step: Step, old: Solution, foot: Array) -> Array:
        block, xp, normal, before = self.block, self.xp, self.interface.normal_at(foot), self._speed_before
        speed, flow = self.law.speed(old, foot, normal), super().velocity(step, old, foot)
        self._speed_before, self._normal = block.take(), normal
        block.run("add_scaled", x=before, factor=0.0, y=before, out=self._speed_before)
        self._speed_before[self.interface.band.nodes] = speed
        block.exchange_halo(self._speed_before)
        if old.initial and not self._conserved:  # which keeps that heat in u
            speed = speed + self.law.first_advance(old, foot, normal) / step.dt
        if step.ratio:  # Adams-Bashforth, along the front's own path
            earlier = foot - step.dt / step.ratio * flow / block.column("spacing")
            # A new front slows so fast that the extrapolation would turn it round.
            rise, most = step.ratio / 2 * (speed - block.interpolate(before, earlier)), abs(speed) / 2
            speed = speed + xp.clip(rise, -most, most)
        # The step suits the speeds at the crossings. Between them, in a gap that closes, fits can give any speed,
        # and that would carry the other phase to nodes deep in the band.
        reach = step.dt * xp.sqrt(((normal / block.column("spacing")) ** 2).sum(axis=0))
        return flow + speed / xp.maximum(abs(speed) * reach / (2 * self.most_cells), 1.0) * normal

    def _slip(self, solution: Solution) -> Array:
        return self.law.speed(solution, self.interface.crossings.points, self.interface.crossings.normal)

    def phase_change(self, solution: Solution) -> tuple[Array, Array]:
        return self._slip(solution), solution.geometry.on_crossings(self.law.latent_heat, solution.time)

    def speed(self, solution: Solution, dt: float) -> float:
        # A flow may carry the front three times as far as it may melt.
        melting = self.fastest(self._slip(solution) * self.interface.crossings.normal)
        return max(melting, super().speed(solution, dt) / 3)

    def stable_step(self, solution: Solution) -> float:
        return self.law.stable_step(solution)
