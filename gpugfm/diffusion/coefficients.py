"""An equation's coefficients and data, in the phases and on the walls."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ..backends import Array, Block
from ..backends.items import Item, sided
from ..errors import GpugfmError, InputError
from ..levelset.geometry import Geometry, Wall
from ..levelset.interface import OUTSIDE
from ..model import Dirichlet, Field, Neumann, Robin, read_u
from ..model.derivatives import derivative, without
from .reactions import linearise


def _fill_constants(b: Block, node: Item, constants: tuple[float, float], phi: Array, out: Array) -> None:
    out[node] = sided(constants, phi[node] > 0, node)


class PhaseField:
    """One field inside and another outside."""

    def __init__(self, geometry: Geometry, inside: Field, outside: Field) -> None:
        self.geometry, self.fields = geometry, (inside, outside)
        numbers = inside.constant, outside.constant
        self.constants = None if numbers[0] is None or numbers[1] is None else (numbers[0], numbers[1])
        self.zero_sides = [side for side, number in enumerate(numbers) if number == 0]  # 1 is outside
        self.reads_u = read_u(self.fields)

    def derivative(self, k: int) -> "PhaseField":
        return PhaseField(self.geometry, *(derivative(field, k) for field in self.fields))

    def without(self, k: int) -> "PhaseField":
        return PhaseField(self.geometry, *(without(field, k) for field in self.fields))

    def is_zero(self, phi: Array) -> Array:
        """Whether points with this level set lie on a side where it is the number 0."""
        outside = phi > 0
        return (outside & (1 in self.zero_sides)) | (~outside & (0 in self.zero_sides))

    def fill(self, time: float, out: Array, u: Array | None = None) -> Array:
        """Writes it to the owned nodes of `out`, which is returned."""
        geometry, phi = self.geometry, self.geometry.interface.phi
        if self.constants and self.constants[0] != self.constants[1]:
            geometry.block.each(_fill_constants, None, self.constants, phi, out)
        else:
            geometry.sampler.by_phase(
                *self.fields, time, out, phi, geometry.unknown.u if self.reads_u and u is None else u
            )
        return out

    @contextmanager
    def on_nodes(self, time: float, checked: bool = False) -> Iterator[tuple[Array | float, ...]]:
        """Inside and outside: two numbers, or twice one borrowed field."""
        if self.constants:
            yield self.constants
            return
        with self.geometry.block.borrow() as values:
            yield ((self.fill_checked if checked else self.fill)(time, values),) * 2

    def fill_checked(self, time: float, out: Array) -> Array:
        """The same for rho, mu or decay, which are checked and given a layer of halo."""
        block = self.geometry.block
        self.fill(time, out)
        if self.constants is None:
            least, most = block.range_of(out)
            if not (least > 0 and math.isfinite(most)):
                nodes = block.nodes()
                for outside, field in enumerate(self.fields):
                    chosen = nodes[(self.geometry.interface.phi[nodes] > 0) == bool(outside)]
                    self.geometry.checked(field, out[chosen], time, partial(block.position, chosen))
        block.exchange_halo(out, 1)
        return out

    def fill_finite(self, time: float, out: Array, error: type[GpugfmError] = InputError) -> None:
        geometry, block, phi = self.geometry, self.geometry.block, self.geometry.interface.phi
        if not all(map(math.isfinite, block.range_of(self.fill(time, out)))):
            for field, elsewhere in zip(self.fields, (phi > 0, phi <= 0), strict=True):
                geometry.require_finite(field.key, block.xp.where(elsewhere, 0.0, out), time, error)

    def on_crossings(self, time: float) -> tuple[Array | float, ...]:
        """Inside and outside. A constant stays a number."""
        return tuple(self.geometry.briefly_on_crossings(field, time, side) for side, field in enumerate(self.fields))

    def briefly_at(self, nodes: Array, time: float) -> tuple[Array | float, ...]:
        """The same for nodes, of which each may be read only on its own side."""
        return self.constants or (self.at_nodes(nodes, time),) * 2

    def at_nodes(self, nodes: Array, time: float) -> Array:
        geometry, values = self.geometry, self.constants
        outside = geometry.interface.kind[nodes] & OUTSIDE
        if values:
            return geometry.xp.where(outside, values[1], values[0])
        u = geometry.xp.take(geometry.unknown.u, nodes, axis=1) if self.reads_u else None
        return self.at(geometry.block.position(nodes), outside, time, u)

    def at_crossings(self, time: float) -> Array:
        """On the side of each one's node."""
        crossings = self.geometry.interface.crossings
        return self.at(crossings.points, crossings.outside, time, self.geometry.unknown.own if self.reads_u else None)

    def at(self, points: Array, outside: Array, time: float, u: Array | None = None) -> Array:
        """At points, on the side that is named for each. To a source, phi is just on that side of zero."""
        geometry, xp = self.geometry, self.geometry.xp
        names_phi = any("phi" in field.variables for field in self.fields)
        phi = xp.where(outside, 1.0, -1.0) * geometry.interface.tiny if names_phi else None
        values = [geometry.sampler.at(field, points, time, order=2, phi=phi, u=u) for field in self.fields]
        return xp.where(outside, values[1], values[0])


class WallCondition:
    """The methods work on the wall's nodes, unless they are given other `points` on it, with `phi` there."""

    def __init__(self, mu: PhaseField, arm: int, given: Dirichlet | Neumann | Robin, component: int) -> None:
        self.geometry, self.arm, self._mu, self._component = mu.geometry, arm, mu, component
        self.wall: Wall = mu.geometry.walls[arm]
        self.fixed = isinstance(given, Dirichlet)
        self.coefficient: Field | None = given.coefficient if isinstance(given, Robin) else None
        self.sets_level = not isinstance(given, Neumann)  # whether its data are values of u, and not fluxes
        self.data: tuple[Field, ...] = list(vars(given).values())[-1]  # per component: value, flux or ambient
        self.reacts = read_u(self.data)
        self.absorbs = self.reacts or self.coefficient is not None  # whether its flux has a term in u

    def sample(self, field: Field, time: Any, points: Array | None = None, phi: Array | None = None) -> Array:
        if points is None:
            points = self.wall.points
            phi = self.geometry.interface.phi[self.wall.nodes] if "phi" in field.variables else None
        return self.geometry.sampler.at(field, points, time, phi=phi, u=self.geometry.u_at(field, points))

    def absorption(self, time: float) -> Array:
        """The coefficient of `flux_law`, checked."""
        values = self.flux_law(time)[1]
        return (
            self.geometry.checked(self.coefficient, values, time, lambda: self.wall.points)
            if self.coefficient
            else values
        )

    def flux_law(self, time: float, k: int = 0, **where: Array) -> tuple[Array, Array]:
        """For a Neumann or Robin wall, the two terms of mu du/dn = supply - coefficient u. None enters an insulator."""
        geometry, datum = self.geometry, self.sample(self.data[k], time, **where)
        if self.reacts:
            u = geometry.block.interpolate(
                geometry.unknown.u[self._component], where.get("points", self.wall.points), 2
            )
            slope = self.sample(derivative(self.data[k], self._component), time, **where)
            supply, coefficient = linearise(geometry.block, datum, slope, u)
        elif self.coefficient is None:
            supply, coefficient = datum, geometry.xp.zeros(len(datum))
        else:
            coefficient = self.sample(self.coefficient, time, **where)
            supply = coefficient * datum
        if not self._mu.zero_sides:
            return supply, coefficient
        closed = self._mu.is_zero(where["phi"] if where else geometry.interface.phi[self.wall.nodes])
        return geometry.xp.where(closed, 0.0, supply), geometry.xp.where(closed, 0.0, coefficient)
