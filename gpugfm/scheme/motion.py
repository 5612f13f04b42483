"""The ways in which the interface moves. Each leaves new values in phi, and says if it did."""

import math

from ..backends import Array
from ..levelset import transport
from .flow import Flow
from .melting import capillary_step, front_speed
from .state import State
from .step import Step


def slides_along(flow: Flow) -> bool:
    """Whether a steady flow is tangent to the user's level set, as within a circulating drop.

    The interface then never moves. Transport would move it all the same, since its errors grow
    exponentially at a stagnation point.
    """
    domain, xp = flow.domain, flow.xp
    level_set, points, time = (
        domain.statement.fields.get("level_set"),
        domain.interface.crossings.points,
        domain.problem.start,
    )
    if not (level_set and level_set[0].array is None and flow.moves and flow.steady):
        return False
    nudges = 1e-3 * (xp.arange(len(points))[:, None, None] == xp.arange(len(points))[:, None])

    def level(at: Array) -> Array:
        return domain.sampler.at(level_set[0], at, time)

    gradient, squared = 0.0, 1.0
    for _ in range(4):  # Newton's method, onto the formula's own zero set
        points = points - gradient * (level(points) / squared)
        gradient = xp.stack([level(points + nudge) - level(points - nudge) for nudge in nudges]) / 2e-3
        squared = (gradient * gradient).sum(axis=0)
    velocity = flow.at(points, time) / flow.block.column("spacing")
    across = flow.block.extremes(abs((velocity * gradient).sum(axis=0)) / xp.sqrt(squared))[1]
    return across <= 1e-7 * max(flow.block.extremes(abs(velocity))[1], 0.0)


class Motion:
    """An interface at rest."""

    rests = True
    material = True  # whether no fluid crosses the interface
    most_cells = math.inf  # the longest move, as `speed` counts it, that one step can follow
    accurate_cells = math.inf  # and the longest that the automatic step allows

    def __init__(self, flow: Flow) -> None:
        self.flow, self.domain, self.interface = flow, flow.domain, flow.domain.interface
        self.block, self.xp = flow.block, flow.xp

    def move(self, step: Step, state: State, old_phi: Array) -> bool:
        """`old_phi` is a copy of phi."""
        return False

    def settle(self) -> None:
        """Finds the interface in its new place, once u has been carried over the old one."""
        self.interface.locate()

    def commit(self, old_phi: Array) -> None:
        """The step has succeeded."""

    def speed(self, state: State, dt: float) -> float:
        """In cells per unit time, over a step of about dt."""
        return 0.0

    def stable_step(self, state: State) -> float:
        return math.inf

    def stored(self) -> dict[str, Array]:
        """The fields that a checkpoint must hold."""
        return {}

    def _fastest(self, velocity: Array) -> float:
        return math.sqrt(max(self.block.extremes(((velocity / self.block.column("spacing")) ** 2).sum(axis=0))[1], 0.0))


class Prescribed(Motion):
    """The level set is a function of time. What counts is its slip through the fluid, which ghost values must span."""

    rests = material = False
    most_cells, accurate_cells = 2.0, 0.5

    def move(self, step: Step, state: State, old_phi: Array) -> bool:
        domain, phi = self.domain, self.domain.scratch
        domain.sampler.on_nodes(domain.statement["level_set"], step.end, phi)
        domain.require_finite("level_set", phi, step.end)
        self.block.run("snap", self.interface.tiny, phi)
        new, old = self.block.view(phi), self.block.view(self.interface.phi)
        if not self.block.allreduce((new != old).any(), "max"):
            return False
        old[...] = new
        return True

    def slip(self, state: State, dt: float, back: float = 0.0) -> Array:
        """The crossings' speed along n through the fluid, from `back` before now to dt after."""
        crossings, level_set = self.interface.crossings, self.domain.statement["level_set"]
        velocity = self.flow.at(crossings.points, state.time, state.on_crossings()) / self.block.column("spacing")
        before, after = (
            self.domain.sampler.at(level_set, crossings.points + span * velocity, state.time + span)
            for span in (-back, dt)
        )
        return (before - after) / ((dt + back) * crossings.grad_phi_norm)

    def speed(self, state: State, dt: float) -> float:
        # Over a fraction of the step, so that a curved path does not pass for slip.
        slip = self.xp.nan_to_num(self.slip(state, dt / 64))
        speed = self._fastest(slip * self.interface.crossings.normal)
        self.material = (
            speed * dt < 0.01 and self.flow.moves and speed < 0.01 * self.flow.top_speed(state.time, state.u)
        )
        return speed


class Advected(Motion):
    """The level set follows the same characteristics as u."""

    rests = False

    def move(self, step: Step, state: State, old_phi: Array) -> bool:
        interface, shift = self.interface, self.flow.trace(step, state)
        if transport.is_degraded(interface):
            transport.reinitialise(interface)
            old_phi[...] = interface.phi
        transport.carry(interface, shift, old_phi, banded=False)
        return True


class Extended(Motion):
    """The level set moves with the velocity of the closest point of the interface, which has no kink there."""

    rests = False
    most_cells, accurate_cells = 1.5, 1.0

    def _smoother_side(self, state: State) -> bool:
        """Whether the outside has the larger mu, and so the gentler gradients."""
        if mu := self.domain.pair("mu"):
            return mu[1] >= mu[0]
        excess = state.closure.mu_own - state.closure.mu_other
        return self.interface.mean(self.xp.where(self.interface.crossings.outside, excess, -excess), 0.0) >= 0

    def _velocity(self, step: Step, state: State, foot: Array) -> Array:
        """The mean velocity over the step of the point of the interface that starts at each foot."""
        u = None
        if self.flow.coupled:
            outside, ahead = self._smoother_side(state), step.ratio / 2
            sides = (state.continued(outside, k, ahead) for k in range(len(state.u)))
            u = self.xp.stack([self.block.interpolate(side, foot) for side in sides])
        velocity = self.flow.at(foot, step.middle, u)
        if self.flow.names_place:
            velocity = self.flow.at(foot + velocity * (step.dt / 2 / self.block.column("spacing")), step.middle, u)
        return velocity

    def move(self, step: Step, state: State, old_phi: Array) -> bool:
        block, interface, nodes = self.block, self.interface, self.interface.band.nodes
        state.closure.release()  # the band's tables take its memory
        if not step.ratio:
            foot = transport.reinitialise(interface)
            old_phi[...] = interface.phi
        else:
            # Curvature feeds on any ripple of phi across the front.
            whole = not self.domain.statement.is_zero("interface.capillarity") or transport.has_drifted(interface)
            foot = transport.rebuild_band(interface) if whole else transport.rebuild_rim(interface, with_feet=True)
            interface.band.box.copy(interface.phi, old_phi)
        shift = self.flow.borrow_shift()
        for row, velocity, h in zip(shift, self._velocity(step, state, foot), block.spacing, strict=True):
            block.put(row, nodes, velocity, -step.dt / h)
        block.exchange_halo(shift, 3)
        transport.carry(interface, shift, old_phi, banded=True)
        return True

    def settle(self) -> None:
        self.interface.locate(within_band=True)

    def speed(self, state: State, dt: float) -> float:
        return self._fastest(self.flow.at(self.interface.crossings.points, state.time, state.on_crossings()))


class Melted(Extended):
    """The front's own speed comes on top of the flow."""

    material = False
    most_cells, accurate_cells = 0.75, 0.25

    def __init__(self, flow: Flow) -> None:
        super().__init__(flow)
        self._speed_before = self.block.zeros()

    def _velocity(self, step: Step, state: State, foot: Array) -> Array:
        xp = self.xp
        normal = xp.empty(foot.shape)
        self.block.interpolate(self.interface.phi, foot, 4, normal)
        normal /= xp.sqrt((normal * normal).sum(axis=0)) + 1e-300
        self._pending = self.interface.band.nodes, front_speed(state, foot, normal)
        speed, flow = self._pending[1], super()._velocity(step, state, foot)
        if step.ratio:  # Adams-Bashforth, along the front's own path
            earlier = foot - step.dt / step.ratio * flow / self.block.column("spacing")
            speed = speed + step.ratio / 2 * (speed - self.block.interpolate(self._speed_before, earlier))
        # The step suits the speeds at the crossings. Between them, in a gap that closes, fits can give any speed,
        # and that would carry the other phase to nodes deep in the band.
        reach = step.dt * xp.sqrt(((normal / self.block.column("spacing")) ** 2).sum(axis=0))
        return flow + speed / xp.maximum(abs(speed) * reach / (2 * self.most_cells), 1.0) * normal

    def commit(self, old_phi: Array) -> None:
        self._speed_before[self._pending[0]] = self._pending[1]
        self.block.exchange_halo(self._speed_before)

    def slip(self, state: State, dt: float, back: float = 0.0) -> Array:
        return front_speed(state, self.interface.crossings.points, self.interface.crossings.normal)

    def speed(self, state: State, dt: float) -> float:
        # A flow may carry the front further than it may melt.
        return max(self._fastest(self.slip(state, dt) * self.interface.crossings.normal), super().speed(state, dt) / 3)

    def stable_step(self, state: State) -> float:
        return capillary_step(state)

    def stored(self) -> dict[str, Array]:
        return {"front_speed": self._speed_before}
