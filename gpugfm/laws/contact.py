"""The jump law with a contact resistance: u_out - u_in / partition = value + resistance * (mean of mu du/dn)."""

import numpy as np

from ..backends import Array
from ..backends.items import Item, at
from ..diffusion import UNBOUNDED, Range
from ..diffusion.stencil_closure import RESISTANCE
from ..model import all_zero
from .jump import JumpClosure, JumpLaw


class ContactLaw(JumpLaw):
    """It serves beside an insulator too: there also, one side's tangential slope says nothing of the other's."""

    single_precision = False  # a body behind a large resistance floats, like one at a large contrast

    def stencil_closure(self) -> type[JumpClosure]:
        return ContactClosure

    def bounds(self, k: int) -> Range:
        return super().bounds(k) if all_zero(self.flux) or self.reacts else UNBOUNDED


class ContactClosure(JumpClosure):
    fitted = True

    def sample_law(self) -> None:
        self.resistance = self.geometry.briefly_on_crossings(self.given.resistance, self.time)

    def contact_resistance(self) -> Array | float:
        return self.resistance

    def last_row(self, j: Item) -> dict[int, Item]:
        return {RESISTANCE: at(self.resistance, j) * np.where(self.crossings.outside[j], at(self.partition, j), 1.0)}

    def law_data(self, time: float, k: int) -> tuple[float, Array | float]:
        flux = self.flux_jump(time, k)
        return 0.0, flux if all_zero(self.given.value) else flux + self.value_jump(time, k)[2]

    def coarse_face(self, j: Item, area: Item, h: Item) -> tuple[Item, Item | None]:
        """A staircase of faces overstates the contact's area by the 1-norm of the normal."""
        contact = at(self.resistance, j) * sum(abs(row[j]) for row in self.crossings.normal)
        return self.with_sink(j, area, h, area / (h * (h * self.in_series(j) + contact)))
