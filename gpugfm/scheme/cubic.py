"""The cubic scheme: fitted ghost values, limited cubic interpolation, and BDF2 everywhere.

BDF2 needs u two steps back along the characteristic. Carrying u's last change along with u gives
that from a single departure point.
"""

from ..backends import Array
from .bounds import Bounds
from .flow import Flow
from .inflow import Arrival, enter_through_walls, impose_walls
from .motion import Advected, Extended, Melted, Motion, Prescribed
from .state import State
from .step import Step


class Cubic:
    first_steps: tuple[float, ...] = (0.25, 0.25, 0.5)  # BDF1 over a quarter step errs 16 times less
    accurate_cells = 2.0  # the automatic step's longest move
    halo_cells = 6.0  # the longest move that another rank's halo covers

    def __init__(self, flow: Flow, bounds: Bounds, extension: bool) -> None:
        self.flow, self.bounds, self.extension, self.domain = flow, bounds, extension, flow.domain
        self.slides = False  # whether the flow runs along the interface, which then stays put
        self._motions: dict[type[Motion], Motion] = {}

    def _moving(self) -> type[Motion]:
        return Extended if self.flow.coupled and self.extension else Advected

    @property
    def motion(self) -> Motion:
        """It follows the flow, which the user may replace between steps."""
        statement = self.domain.statement
        kind = (
            Melted
            if statement.melting
            else Prescribed
            if statement.prescribed
            else self._moving()
            if self.flow.moves and not self.slides
            else Motion
        )
        if kind not in self._motions:
            self._motions[kind] = kind(self.flow)
        return self._motions[kind]

    def ready_level_set(self) -> None:
        """Before the first step of a motion."""

    def ghosts_of(self, state: State) -> Array:
        return state.ghosts

    def carry(self, step: Step, state: State, arrival: Arrival, moved: bool) -> Array:
        """Follows the characteristics back. Returns BDF's rate by node, or None where it is the step's."""
        domain = self.domain
        block, interface = domain.block, domain.interface
        self.bounds.include_walls(step.end)
        outputs = list(zip(arrival.carried, arrival.history, arrival.guess, strict=True))
        if not moved and not self.flow.moves:
            for k, out in enumerate(outputs):
                block.run(
                    "advect_resting",
                    state.u[k],
                    state.change[k],
                    interface.kind,
                    self.bounds.table[k],
                    step.lag,
                    step.ratio,
                    *out,
                )
            impose_walls(domain, step.end, arrival)
            return None
        ghosts = state.ghosts
        shift = self.flow.trace(step, state)
        for k, out in enumerate(outputs):
            old = (state.u[k], state.change[k], ghosts[k], ghosts.shape[-1], interface.kind, interface.band.slot)
            limits = (self.bounds.table[k], int(self.motion.material))
            block.run("advect_cubic", shift, interface.phi, *old, *limits, step.lag, step.ratio, *out, interface.mask)
        self._finish(step, shift, arrival)
        return None

    def _finish(self, step: Step, shift: Array, arrival: Arrival) -> None:
        leaves = self.domain.interface.mask
        impose_walls(self.domain, step.end, arrival, leaves)
        enter_through_walls(self.flow, step, shift, arrival, leaves)

    def commit(self, old: State, old_phi: Array) -> None:
        self.motion.commit(old_phi)

    def stored(self) -> dict[str, Array]:
        """The fields beyond u, its change and phi that a checkpoint must hold."""
        return self.motion.stored()
