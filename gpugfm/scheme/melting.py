"""The law of a melting front: its temperature, its speed, and the step that keeps it stable."""

import math
from typing import TYPE_CHECKING

from ..backends import Array
from ..model.physics import Melting
from .domain import Domain

if TYPE_CHECKING:
    from .state import State

PINNING = 1.0  # the weight of the end value in a first-order difference
CAPILLARY = 0.75  # the step times the decay rate of the shortest ripple; 1 is stable and 2 is not


def front_temperature(domain: Domain, time: float, points: Array, normal: Array) -> Array:
    """Gibbs-Thomson, at points on the front."""
    law, statement, xp = domain.statement.law, domain.statement, domain.xp
    assert isinstance(law, Melting)
    temperature = domain.sampler.at(statement["interface.temperature"], points, time, normal=normal)
    if statement.is_zero("interface.capillarity"):
        return temperature
    curvature, crystal = xp.empty(len(temperature)), (float(law.anisotropy), math.cos(law.angle), math.sin(law.angle))
    domain.block.run(
        "curvature", len(curvature), xp.ascontiguousarray(points), domain.interface.phi, *crystal, curvature
    )
    return (
        temperature
        - domain.sampler.at(statement["interface.capillarity"], points, time, normal=normal, order=2) * curvature
    )


def front_speed(state: "State", points: Array, normal: Array) -> Array:
    """-[mu du/dn] / latent heat, at points on the front."""
    domain, xp, h = state.domain, state.domain.xp, max(state.domain.block.spacing)

    def given(key: str) -> Array:
        return domain.sampler.at(domain.statement[key], points, state.time, normal=normal, order=2)

    temperature, gradient, mus, fluxes, missed = (
        front_temperature(domain, state.time, points, normal),
        xp.empty(points.shape),
        [],
        [],
        0.0,
    )
    for phase in ("inside", "outside"):
        value = domain.block.interpolate(state.continued(phase == "outside"), points, 4, gradient)
        mus.append(given(f"{phase}.mu"))
        fluxes.append(mus[-1] * (gradient * normal).sum(axis=0))
        missed = missed + mus[-1] * (value - temperature) / h
    # The ghost fits smooth over a ripple of a few cells, which reverses the flux's response to it.
    # What the interpolant misses of the front's temperature restores that response, and is of third
    # order where u is smooth. It is left out where such a ripple would truly grow, as on a front in
    # supercooled liquid with too little capillarity: the grid cannot follow that, so it is damped.
    # The small second part of `calming` keeps rounding from deciding that where u starts uniform.
    calming = given("interface.capillarity") * 4 / h**2 + 1e-3 * abs(missed) / (mus[0] + mus[1])
    driving = -(fluxes[0] + fluxes[1]) / (mus[0] + mus[1])
    share = xp.where(driving > 0, 1 / (1 + (driving / calming) ** 2), 1.0)
    return (fluxes[0] - fluxes[1] - PINNING * share * missed) / given("interface.latent_heat")


def capillary_step(state: "State") -> float:
    """The longest stable step, since the curvature is explicit.

    A ripple of wavenumber k decays at the rate capillarity k^2 (mu_in + mu_out) k / latent heat, and
    the shortest ripple has k near 2 / h along each tangent.
    """
    domain, closure = state.domain, state.closure
    law, block = domain.statement.law, domain.block
    if not isinstance(law, Melting) or domain.statement.is_zero("interface.capillarity"):
        return math.inf
    capillarity, latent_heat = (
        domain.on_interface(f"interface.{name}", state.time) for name in ("capillarity", "latent_heat")
    )
    stiffness = block.extremes(capillarity * (closure.mu_own + closure.mu_other) / latent_heat)[1]
    wavenumber = 2 * math.sqrt(block.dimension - 1) / min(block.spacing)
    return CAPILLARY / (stiffness * (1 + 15 * law.anisotropy) * wavenumber**3) if stiffness > 0 else math.inf
