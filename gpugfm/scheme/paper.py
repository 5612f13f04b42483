"""The schemes of Cho, Park and Kang: `sl-gfm`, and `sl-bdf2`, which interpolates across the interface."""

import numpy as np

from ..backends import Array
from ..levelset import transport
from .bounds import Bounds
from .cubic import Cubic
from .flow import Flow
from .inflow import Arrival
from .motion import Extended, Motion
from .state import State
from .step import Step


class TwoLevels:
    """A velocity on the nodes at the last two times, and the departure points at both."""

    def __init__(self, flow: Flow) -> None:
        self.block = flow.block
        self.now, self.before, *self.shifts = (flow.block.zeros(flow.block.dimension) for _ in range(4))

    def trace(self, step: Step) -> list[Array]:
        self.block.exchange_halo(self.now)
        spans = (step.dt, step.dt + step.dt / step.ratio if step.ratio else step.dt)
        for span, shift in zip(spans, self.shifts, strict=True):
            ahead = step.ratio * (1 - span / step.dt / 2)
            self.block.run("trace_nodal", self.now, self.before, ahead, span, shift, POINTS=2)
        return self.shifts


class Bdf2Motion(Extended):
    """The level set by BDF2 along the characteristics, reinitialised at every step."""

    most_cells, accurate_cells = 1.5, 0.4

    def __init__(self, flow: Flow, extended: bool = False) -> None:
        super().__init__(flow)
        self._extended, self._velocity_levels, self._older_phi = extended, TwoLevels(flow), self.block.zeros()

    def move(self, step: Step, state: State, old_phi: Array) -> bool:
        interface, levels, nodes = self.interface, self._velocity_levels, self.interface.band.nodes
        self.flow.on_nodes(step.start, state.u, levels.now)
        if self._extended:
            self.block.exchange_halo(levels.now)
            on_crossings = self.flow.at(interface.crossings.points, step.start, state.on_crossings())
            transport.extend(interface, levels.now, on_crossings)
        last, older = (
            transport.carry_band(interface, phi, shift)
            for phi, shift in zip((interface.phi, self._older_phi), levels.trace(step), strict=True)
        )
        phi = last + step.lag * (last - older)
        interface.phi[nodes] = self.xp.where(abs(phi) < interface.tiny, -interface.tiny, phi)
        return True

    def settle(self) -> None:
        super().settle()
        transport.rebuild_rim(self.interface, with_feet=False)
        transport.relax_to_distance(self.interface)
        self.interface.measure()

    def commit(self, old_phi: Array) -> None:
        self._older_phi[...] = old_phi
        self._velocity_levels.before[...] = self._velocity_levels.now

    def stored(self) -> dict[str, Array]:
        return {"older_phi": self._older_phi, "older_interface_velocity": self._velocity_levels.before}


class ExtendedBdf2Motion(Bdf2Motion):
    def __init__(self, flow: Flow) -> None:
        super().__init__(flow, extended=True)


class Paper(Cubic):
    first_steps = (1.0,)
    accurate_cells = 0.4  # within the paper's half-cell rule
    halo_cells = 3.0

    def __init__(self, flow: Flow, bounds: Bounds, extension: bool, sharp: bool) -> None:
        super().__init__(flow, bounds, extension)
        block = flow.block
        self._sharp, self._levels = sharp, TwoLevels(flow)
        self._older_u = block.zeros(flow.domain.statement.components)
        self._older_kind, self._old_kind = block.zeros(2, dtype=np.int32)
        self._second_order, self._rates = block.zeros(dtype=np.bool_), block.zeros()

    def _moving(self) -> type[Motion]:
        return ExtendedBdf2Motion if self.flow.coupled and self.extension else Bdf2Motion

    def ready_level_set(self) -> None:
        if isinstance(self.motion, Bdf2Motion):
            transport.reinitialise(self.domain.interface)
            self.domain.interface.measure()

    def ghosts_of(self, state: State) -> Array:
        return state.linear_ghosts

    def carry(self, step: Step, state: State, arrival: Arrival, moved: bool) -> Array:
        block, interface, ghosts = self.domain.block, self.domain.interface, state.linear_ghosts
        self.flow.on_nodes(step.start, state.u, self._levels.now)
        shifts = self._levels.trace(step)
        for k, out in enumerate(zip(arrival.carried, arrival.history, arrival.guess, strict=True)):
            fields = (interface.phi, state.u[k], self._older_u[k], state.change[k], ghosts[k], ghosts.shape[-1])
            kinds = (interface.kind, self._older_kind, interface.band.slot, int(self._sharp), int(self.flow.moves))
            block.run(
                "advect_eno", *shifts, *fields, *kinds, step.lag, step.ratio, *out, interface.mask, self._second_order
            )
        self._finish(step, shifts[0], arrival)
        self._old_kind[...] = interface.kind
        self._rates[...] = 1 / step.dt
        self.domain.xp.copyto(self._rates, step.rate, where=self._second_order)
        return self._rates

    def commit(self, old: State, old_phi: Array) -> None:
        super().commit(old, old_phi)
        self._older_u[...], self._older_kind[...], self._levels.before[...] = old.u, self._old_kind, self._levels.now

    def stored(self) -> dict[str, Array]:
        mine = {"older_u": self._older_u, "older_kind": self._older_kind, "older_velocity": self._levels.before}
        return mine | super().stored()
