"""The interface laws, one to a file. Each gives its closure, its coarse operator, its bounds and its motion."""

from ..levelset.geometry import Geometry
from ..model import Jump, Melting, ValidatedProblem
from .base import InterfaceLaw
from .contact import ContactLaw
from .jump import JumpLaw
from .melting import MeltingLaw
from .surface import SurfaceLaw


def make_law(problem: ValidatedProblem, geometry: Geometry) -> InterfaceLaw:
    given = problem.law
    if isinstance(given, Melting):
        return MeltingLaw(given, geometry)
    if not isinstance(given, Jump):
        return SurfaceLaw(given, geometry, str(problem.solved))
    insulated = 0 in (problem.inside.mu.constant, problem.outside.mu.constant)
    return (ContactLaw if insulated or given.resistance.constant != 0 else JumpLaw)(given, geometry)
