"""The options of a run, and the schemes that they choose from."""

from dataclasses import dataclass
from typing import NamedTuple

from ..advection.base import Advection
from ..advection.cubic import CubicAdvection
from ..advection.eno import EnoAdvection, SmearedEnoAdvection
from ..errors import InputError, brief, choose
from ..linalg.gmres import Gmres
from ..model import flag, positive
from ..motion.advected import Advected
from ..motion.base import Motion
from ..motion.bdf2 import Bdf2, ExtendedBdf2
from ..motion.extended import Extended


class Scheme(NamedTuple):
    advection: type[Advection]
    advected: type[Motion]  # the level set's motion in a given flow
    extended: type[Motion]  # and in one that depends on u
    cubic: bool = False  # whether crossings are of fourth order, and u is kept within its bounds


SCHEMES = {
    "cubic": Scheme(CubicAdvection, Advected, Extended, cubic=True),
    "sl-gfm": Scheme(EnoAdvection, Bdf2, ExtendedBdf2),
    "sl-bdf2": Scheme(SmearedEnoAdvection, Bdf2, ExtendedBdf2),
}


@dataclass(frozen=True)
class Options:
    scheme: str
    dt: float | None
    solver: Gmres
    conserve: bool
    extension: bool

    def __post_init__(self) -> None:
        choose("scheme", self.scheme, SCHEMES)
        if not isinstance(self.solver, Gmres):
            raise InputError(f"solver: expected a Gmres, got {brief(self.solver)}.")
        object.__setattr__(self, "dt", None if self.dt is None else positive("dt", self.dt))
        for name in ("conserve", "extension"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))
