"""The interface laws, one to a file. Each gives its closure, its coarse operator, its bounds and its motion."""

from ..diffusion import Equation
from ..levelset.geometry import Geometry
from ..linalg.gmres import Gmres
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
        return SurfaceLaw(given, geometry, str(problem.solved), problem.members[0])
    insulated = 0 in (problem.inside.mu.constant, problem.outside.mu.constant)
    kind = ContactLaw if insulated or given.resistance.constant != 0 else JumpLaw
    return kind(given, geometry, problem.members[0], problem.outside.mu.constant == 0)


def make_equations(
    problem: ValidatedProblem, geometry: Geometry, laws: list[InterfaceLaw], settings: Gmres
) -> list[Equation]:
    """One for each species. They list their solves together."""
    equations = [Equation(geometry, one, law, settings) for one, law in zip(problem.species, laws, strict=True)]
    for equation in equations:
        equation.residuals, equation.free = equations[-1].residuals, equations[-1].free
    return equations
