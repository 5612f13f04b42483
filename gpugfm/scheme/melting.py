"""The law of a melting front: its temperature, its speed, and the step that keeps it stable."""

import math
from typing import TYPE_CHECKING

from ..backends import Array
from ..model.physics import Melting
from .domain import Domain

if TYPE_CHECKING:
    from .state import State


def front_temperature(domain: Domain, time: float) -> Array:
    """Gibbs-Thomson, at the crossings."""
    law, interface, xp = domain.statement.law, domain.interface, domain.xp
    assert isinstance(law, Melting)
    temperature = domain.on_interface("interface.temperature", time)
    if domain.statement.is_zero("interface.capillarity"):
        return temperature
    points, curvature = xp.ascontiguousarray(interface.crossings.points), xp.empty(len(temperature))
    crystal = float(law.anisotropy), math.cos(law.angle), math.sin(law.angle)
    domain.block.run("curvature", len(curvature), points, interface.phi, *crystal, curvature)
    return temperature - domain.on_interface("interface.capillarity", time) * curvature


def front_speed(state: "State", points: Array, normal: Array) -> Array:
    """-[mu du/dn] / latent heat, at points on the front."""
    sampler, statement = state.domain.sampler, state.domain.statement
    inside, outside = (
        sampler.at(statement[f"{phase}.mu"], points, state.time, order=2) * state.slope(points, phase == "outside", normal)
        for phase in ("inside", "outside")
    )
    return (inside - outside) / sampler.at(statement["interface.latent_heat"], points, state.time, normal=normal, order=2)


def capillary_step(state: "State") -> float:
    """The longest stable step, since the curvature is explicit.

    A ripple of wavenumber k decays at the rate capillarity k^2 (mu_in + mu_out) k / latent heat, and
    the shortest ripple has k near 2 / h along each tangent.
    """
    domain, closure = state.domain, state.closure
    law, block = domain.statement.law, domain.block
    if not isinstance(law, Melting) or domain.statement.is_zero("interface.capillarity"):
        return math.inf
    capillarity, latent_heat = (domain.on_interface(f"interface.{name}", state.time) for name in ("capillarity", "latent_heat"))
    stiffness = block.extremes(capillarity * (closure.mu_own + closure.mu_other) / latent_heat)[1]
    wavenumber = 2 * math.sqrt(block.dimension - 1) / min(block.spacing)
    return CAPILLARY / (stiffness * (1 + 15 * law.anisotropy) * wavenumber**3) if stiffness > 0 else math.inf


CAPILLARY = 0.5
