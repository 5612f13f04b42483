"""The interface laws, one to a file. Each gives its closure, its coarse operator, its bounds and its motion."""

from ..levelset.geometry import Geometry
from ..model import Jump, Melting
from .base import InterfaceLaw
from .contact import ContactLaw
from .jump import JumpLaw
from .melting import MeltingLaw


def make_law(given: Jump | Melting, geometry: Geometry) -> InterfaceLaw:
    """`given` is a validated problem's."""
    if isinstance(given, Melting):
        return MeltingLaw(given, geometry)
    return JumpLaw(given, geometry) if given.resistance.constant == 0 else ContactLaw(given, geometry)
