"""Says why a solve failed, and what to try."""

import math

from ..errors import SolverError
from ..linalg.gmres import Gmres, NotConverged
from .domain import Domain


def _undefined_input(domain: Domain, time: float) -> str | None:
    """The first of the user's fields that is not finite where it is used."""
    block, statement = domain.block, domain.statement
    for k in range(statement.components):
        try:
            domain.fill_phases("source", time, domain.scratch, k)
            domain.require_finite_phases("source", domain.scratch, time, SolverError)
        except SolverError as error:
            return str(error)
        used = {key: domain.on_interface(key, time, k) for key in statement.fields if key.startswith("interface")}
        for side in domain.sides:
            prefix = f"walls.{side.name}."
            used |= {
                key: domain.on_wall(side, key.removeprefix(prefix), time, k)
                for key in statement.fields
                if key.startswith(prefix)
            }
        for key, values in used.items():
            least, most = block.extremes(values)
            if not (least > -math.inf and most < math.inf):
                return f"{statement.component(key, k).key}: is not finite somewhere."
    return None


def explain(failure: Exception, domain: Domain, solver: Gmres, time: float, where: str) -> SolverError:
    if isinstance(failure, NotConverged):
        advice = "a larger max_iterations or restart, or a looser rtol"
        if solver.preconditioner != "multigrid":
            advice = f'the "multigrid" preconditioner, {advice}'
        return SolverError(f"GMRES did not converge {where}: {failure}. Try {advice}.")
    cause = _undefined_input(domain, time)
    advice = (
        f"{cause} Try a formula that is defined there."
        if cause
        else "Check that the velocity is finite, or try a shorter dt."
    )
    return SolverError(f"A value is not finite {where}. {advice}")
