"""The jump law with a contact resistance: u_out - u_in / partition = value + resistance * (mean of mu du/dn)."""

from collections.abc import Sequence

from ..backends import Array
from ..diffusion import UNBOUNDED, Closure, PhaseField, Range, WallCondition
from ..diffusion.closure import RESISTANCE
from ..model import all_zero
from .jump import JumpClosure, JumpLaw


class ContactLaw(JumpLaw):
    single_precision = False  # a body behind a large resistance floats, like one at a large contrast

    def closure(self, mu: PhaseField, walls: Sequence[WallCondition], time: float) -> Closure:
        return ContactClosure(self.given, mu, walls, time)

    def bounds(self, k: int) -> Range:
        return super().bounds(k) if all_zero(self.flux) else UNBOUNDED


class ContactClosure(JumpClosure):
    reach = 3

    @property
    def width(self) -> int:
        return 29 if self.block.dimension == 2 else 123  # the nodes within that reach

    def launch(self, **arguments: object) -> None:
        self.block.run("contact_closure", **arguments)

    def last_row(self) -> dict[int, Array | float]:
        self.resistance = self.geometry.on_crossings(self.given.resistance, self.time)
        return {RESISTANCE: self.resistance * self.xp.where(self.crossings.outside, self.partition, 1.0)}

    def law_data(self, time: float, k: int) -> Array:
        flux = self.geometry.on_crossings(self.given.flux[k], time)
        return flux if all_zero(self.given.value) else flux + self.value_jump(time, k)[2]

    def in_series(self, h: Array) -> Array:
        """A staircase of faces overstates the contact's area by the 1-norm of the normal."""
        return super().in_series(h) + self.resistance * abs(self.crossings.normal).sum(axis=0) / h
