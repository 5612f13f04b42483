"""A level set that is a function of time."""

from ..advection.flow import Flow
from ..backends import Array, Block
from ..backends.items import Item, Reduced
from ..model import Field
from ..scalar import Solution, Step
from .base import Motion

NO_SLIP = 0.01  # a slip below this share of a cell per step, and of the flow's speed, counts as none


def _differs(b: Block, node: Item, first: Array, second: Array) -> Reduced:
    return [first[node] != second[node]], []


class Prescribed(Motion):
    """What counts is its slip through the fluid, which ghost values must span."""

    rests = material = False
    most_cells, accurate_cells = 2.0, 0.5  # ghost values reach 4 cells, of which the cubic stencil takes 2

    def __init__(self, flow: Flow, level_set: Field) -> None:
        super().__init__(flow)
        self.level_set = level_set

    def move(self, step: Step, old: Solution) -> bool:
        block, phi = self.block, self.block.take()
        self.flow.sampler.on_nodes(self.level_set, step.end, phi)
        self.flow.geometry.require_finite("level_set", phi, step.end)
        block.run("snap", tiny=self.interface.tiny, phi=phi)
        if not block.reduce(_differs, None, phi, self.interface.phi).sums[0]:
            block.pool.give_back(phi)
            return False
        self.interface.phi = phi
        return True

    def _slip(self, solution: Solution, back: float, ahead: float) -> Array:
        crossings, time, sampler = self.interface.crossings, solution.time, self.flow.sampler
        velocity = self.flow.at(crossings.points, time, solution.on_crossings()) / self.block.column("spacing")
        before, after = (sampler.at(self.level_set, crossings.points + t * velocity, time + t) for t in (-back, ahead))
        return (before - after) / ((ahead + back) * crossings.grad_phi_norm)

    def given_slip(self, solution: Solution, dt: float) -> Array:
        return self._slip(solution, dt / 1024, dt / 1024)  # a central difference, good to six digits

    def speed(self, solution: Solution, dt: float) -> float:
        # Over a small part of the step, so that a curved path does not pass for slip.
        speed = self.fastest(self.interface.crossings.normal, self.xp.nan_to_num(self._slip(solution, 0.0, dt / 64)))
        self.material = speed * dt < NO_SLIP and speed < NO_SLIP * self.flow.top_speed(solution.time, solution.u)
        return speed
