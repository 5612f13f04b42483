"""An equation's coefficients and data, in the phases and on the walls."""

import math
from typing import Any

from ..backends import Array
from ..errors import GpugfmError, InputError
from ..levelset.geometry import Geometry, Wall
from ..levelset.interface import OUTSIDE
from ..model import Dirichlet, Field, Neumann, Robin


class PhaseField:
    """One field inside and another outside."""

    def __init__(self, geometry: Geometry, inside: Field, outside: Field) -> None:
        self.geometry, self.fields = geometry, (inside, outside)
        numbers = inside.constant, outside.constant
        self.constants = None if numbers[0] is None or numbers[1] is None else (numbers[0], numbers[1])
        self.zero_sides = [side for side, number in enumerate(numbers) if number == 0]  # 1 is outside

    def is_zero(self, phi: Array) -> Array:
        """Whether points with this level set lie on a side where it is the number 0."""
        outside = phi > 0
        return (outside & (1 in self.zero_sides)) | (~outside & (0 in self.zero_sides))

    def fill(self, time: float, out: Array) -> Array:
        """Writes it to the owned nodes of `out`, which is returned."""
        self.geometry.sampler.by_phase(*self.fields, time, out, self.geometry.interface.phi)
        return out

    def fill_checked(self, time: float, out: Array) -> Array:
        """The same for rho, mu or decay, which are checked and given a layer of halo."""
        block, values = self.geometry.block, self.geometry.block.view(self.fill(time, out))
        if self.constants is None:
            least, most = block.range_of(out)
            if not (least > 0 and math.isfinite(most)):
                outside = block.view(self.geometry.interface.phi) > 0
                for field, chosen in zip(self.fields, (~outside, outside), strict=True):
                    self.geometry.checked(field, values[chosen], time)
        block.exchange_halo(out, 1)
        return out

    def fill_finite(self, time: float, out: Array, error: type[GpugfmError] = InputError) -> None:
        geometry, block, phi = self.geometry, self.geometry.block, self.geometry.interface.phi
        if not all(map(math.isfinite, block.range_of(self.fill(time, out)))):
            for field, elsewhere in zip(self.fields, (phi > 0, phi <= 0), strict=True):
                geometry.require_finite(field.key, block.xp.where(elsewhere, 0.0, out), time, error)

    def on_crossings(self, time: float) -> tuple[Array | float, ...]:
        """Inside and outside. A constant stays a number."""
        return tuple(self.geometry.briefly_on_crossings(field, time) for field in self.fields)

    def briefly_at(self, nodes: Array, time: float) -> tuple[Array | float, ...]:
        """The same for nodes, of which each may be read only on its own side."""
        return self.constants or (self.at_nodes(nodes, time),) * 2

    def at_nodes(self, nodes: Array, time: float) -> Array:
        geometry, values = self.geometry, self.constants
        outside = geometry.interface.kind[nodes] & OUTSIDE
        if values:
            return geometry.xp.where(outside, values[1], values[0])
        return self.at(geometry.block.position(nodes), outside, time)

    def at(self, points: Array, outside: Array, time: float) -> Array:
        """At points, on the side that is named for each. To a source, phi is just on that side of zero."""
        geometry, xp = self.geometry, self.geometry.xp
        names_phi = any("phi" in field.variables for field in self.fields)
        phi = xp.where(outside, 1.0, -1.0) * geometry.interface.tiny if names_phi else None
        values = [geometry.sampler.at(field, points, time, order=2, phi=phi) for field in self.fields]
        return xp.where(outside, values[1], values[0])


class WallCondition:
    """The methods work on the wall's nodes, unless they are given other `points` on it, with `phi` there."""

    def __init__(self, mu: PhaseField, arm: int, given: Dirichlet | Neumann | Robin) -> None:
        self.geometry, self.arm, self._mu = mu.geometry, arm, mu
        self.wall: Wall = mu.geometry.walls[arm]
        self.fixed = isinstance(given, Dirichlet)
        self.coefficient: Field | None = given.coefficient if isinstance(given, Robin) else None
        self.sets_level = not isinstance(given, Neumann)  # whether its data are values of u, and not fluxes
        self.data: tuple[Field, ...] = list(vars(given).values())[-1]  # per component: value, flux or ambient

    def sample(self, field: Field, time: Any, points: Array | None = None, phi: Array | None = None) -> Array:
        if points is None:
            points = self.wall.points
            phi = self.geometry.interface.phi[self.wall.nodes] if "phi" in field.variables else None
        return self.geometry.sampler.at(field, points, time, phi=phi)

    def flux_law(self, time: float, k: int = 0, **where: Array) -> tuple[Array, Array]:
        """For a Neumann or Robin wall, the two terms of mu du/dn = supply - coefficient u. None enters an insulator."""
        geometry, datum = self.geometry, self.sample(self.data[k], time, **where)
        if self.coefficient is None:
            supply, coefficient = datum, geometry.xp.zeros(len(datum))
        else:
            coefficient = self.sample(self.coefficient, time, **where)
            supply = coefficient * datum
        if not self._mu.zero_sides:
            return supply, coefficient
        closed = self._mu.is_zero(where["phi"] if where else geometry.interface.phi[self.wall.nodes])
        return geometry.xp.where(closed, 0.0, supply), geometry.xp.where(closed, 0.0, coefficient)
