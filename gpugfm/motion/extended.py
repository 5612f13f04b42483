"""A level set that moves with the velocity of the closest point of the interface, which has no kink there."""

from ..backends import Array, Block
from ..backends.items import Item
from ..levelset import band, quality
from ..scalar import Solution, Step
from .base import Motion


def _put_shift(b: Block, i: Item, nodes: Array, velocity: Array, dt: float, shift: Array) -> None:
    for a, h in enumerate(b.spacing):
        shift[a, nodes[i]] = -dt / h * velocity[a, i]


class Extended(Motion):
    rests, transported = False, True
    most_cells, accurate_cells = 1.5, 1.0  # the band's core, less the stencil's reach, leaves under 2
    always_redistance = merges = False

    def _smoother_side(self, old: Solution) -> bool:
        """Whether the outside has the larger mu, and so the gentler gradients."""
        if mu := old.equation.mu.constants:
            return mu[1] >= mu[0]
        excess = old.closure.mu_own - old.closure.mu_other
        return self.interface.mean(self.xp.where(self.interface.crossings.outside, excess, -excess), 0.0) >= 0

    def velocity(self, step: Step, old: Solution, foot: Array) -> Array:
        """The mean velocity over the step of the point of the interface that starts at each foot."""
        u = None
        if self.flow.coupled:
            outside, ahead = self._smoother_side(old), step.ratio / 2
            parts = [old.sample_on_interface(foot, outside, k, ahead=ahead) for k in range(len(old.u))]
            u = self.xp.stack(parts) if len(parts) > 1 else parts[0][None]
        velocity = self.flow.at(foot, step.middle, u)
        if self.flow.names_place:
            velocity = self.flow.at(foot + velocity * (step.dt / 2 / self.block.column("spacing")), step.middle, u)
        return velocity

    def move(self, step: Step, old: Solution) -> bool:
        block, interface = self.block, self.interface
        old.release()  # the band's tables take its memory
        self.flow.drop_shift()
        with block.borrow() as start, block.borrow(block.dimension) as shift:
            previous, interface.phi = interface.phi, band.without_traces(interface, start)
            if not self.merges:
                block.pool.give_back(previous)
            if not step.ratio:
                foot = band.reinitialise(interface)
            elif self.always_redistance or quality.has_drifted(interface):
                foot = band.rebuild_band(interface)
            else:
                foot = band.rebuild_rim(interface, with_feet=True)
            nodes, velocity = interface.band.nodes, self.velocity(step, old, foot)
            block.each(_put_shift, len(nodes), nodes, velocity, step.dt, shift)
            block.exchange_halo(shift, 3)
            interface.copy_phi()
            interface.advect_from(start, shift, banded=True)
            if self.merges:
                self.merge(step, previous if step.ratio else start, shift)
                block.pool.give_back(previous)
        return True

    def merge(self, step: Step, before: Array, shift: Array) -> None:
        """Corrects the new phi where fronts meet, from the distance before it was rebuilt."""

    def locate(self) -> None:
        self.interface.locate(self.interface.band.box)

    def speed(self, solution: Solution, dt: float) -> float:
        quality.survey_drift(self.interface)  # for `move`
        if not self.flow.moves:
            return 0.0
        return self.fastest(self.flow.at(self.interface.crossings.points, solution.time, solution.on_crossings()))
