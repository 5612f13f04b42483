"""Materials, interface laws and walls. A `Problem` checks their values."""

from dataclasses import dataclass
from typing import Any, TypeAlias

# A number, a formula, an array on the nodes or a callable; or, for a vector u, a tuple of them.
FieldLike: TypeAlias = Any


@dataclass(frozen=True)
class Phase:
    """One side's material and data: rho (u_t + V . grad u + decay u) - div(mu grad u) = source."""

    rho: FieldLike = 1
    mu: FieldLike = 1
    initial: FieldLike = 0
    source: FieldLike = 0
    decay: FieldLike = 0


@dataclass(frozen=True)
class Jump:
    """[mu du/dn] = flux, and u_out - u_in / partition = value + resistance * (mean of mu du/dn)."""

    flux: FieldLike = 0
    value: FieldLike = 0
    partition: FieldLike = 1
    resistance: FieldLike = 0


@dataclass(frozen=True)
class Melting:
    """u = temperature - capillarity div n on both sides; the front moves at -[mu du/dn] / latent_heat.

    Inside is the solid. `anisotropy` gives the surface energy fourfold (in 3D cubic) symmetry
    about the crystal's axes, which are the grid's turned by `angle` radians about z.
    """

    temperature: FieldLike
    latent_heat: FieldLike
    capillarity: FieldLike = 0
    anisotropy: float = 0
    angle: float = 0


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    value: FieldLike


@dataclass(frozen=True)
class Neumann:
    """mu du/dn = flux, with n out of the box: a positive flux flows in."""

    flux: FieldLike = 0


@dataclass(frozen=True)
class Robin:
    """mu du/dn = coefficient * (ambient - u), with n out of the box."""

    coefficient: FieldLike
    ambient: FieldLike


@dataclass(frozen=True)
class Periodic:
    """The wall is joined to the one opposite."""


Surface: TypeAlias = Dirichlet | Neumann | Robin  # the interface, where only one side is solved
Wall: TypeAlias = Surface | Periodic
