"""The jump law with a contact resistance: u_out - u_in / partition = value + resistance * (mean of mu du/dn)."""

from ..backends import Array
from ..diffusion import UNBOUNDED, Range
from ..diffusion.closure import RESISTANCE
from ..model import all_zero
from .jump import JumpClosure, JumpLaw


class ContactLaw(JumpLaw):
    """It serves beside an insulator too: there also, one side's tangential slope says nothing of the other's."""

    single_precision = False  # a body behind a large resistance floats, like one at a large contrast

    def stencil_closure(self) -> type[JumpClosure]:
        return ContactClosure

    def bounds(self, k: int) -> Range:
        return super().bounds(k) if all_zero(self.flux) else UNBOUNDED


class ContactClosure(JumpClosure):
    fitted = True

    def last_row(self) -> dict[int, Array | float]:
        self.resistance = self.geometry.on_crossings(self.given.resistance, self.time)
        return {RESISTANCE: self.resistance * self.xp.where(self.crossings.outside, self.partition, 1.0)}

    def law_data(self, time: float, k: int) -> Array:
        flux = self.geometry.on_crossings(self.given.flux[k], time)
        return flux if all_zero(self.given.value) else flux + self.value_jump(time, k)[2]

    def in_series(self, h: Array) -> Array:
        """A staircase of faces overstates the contact's area by the 1-norm of the normal."""
        return super().in_series(h) + self.resistance * abs(self.crossings.normal).sum(axis=0) / h
