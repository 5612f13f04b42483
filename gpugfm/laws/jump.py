"""[mu du/dn] = flux, and u_out - u_in / partition = value."""

from collections.abc import Sequence
from functools import cached_property

from ..backends import Array
from ..diffusion import UNBOUNDED, Closure, NetworkClosure, PhaseField, Range, StencilClosure, WallCondition, opened_by
from ..diffusion.closure import MU_OTHER, RATIO, RATIO_SLOPE
from ..levelset.geometry import Geometry
from ..model import Field, Jump, all_zero
from .base import InterfaceLaw

PROBE = 0.125  # cells either side of a crossing at which a tangential slope is taken: small against the grid's error


class JumpLaw(InterfaceLaw):
    def __init__(self, given: Jump, geometry: Geometry) -> None:
        self.given, self.geometry, self.partition, self.flux = given, geometry, given.partition.constant, given.flux
        self.monotone = bool(self.partition) and all_zero(given.value)
        self.data = (*given.flux, *given.value, given.partition, given.resistance)

    def closure(self, mu: PhaseField, walls: Sequence[WallCondition], time: float) -> Closure:
        kind = self.stencil_closure() if self.geometry.interface.resolved else JumpNetwork
        return kind(self.given, mu, walls, time)

    def stencil_closure(self) -> type["JumpClosure"]:
        return JumpClosure

    def exchange(self, time: float, k: int) -> tuple[Array, float]:
        return -self.geometry.on_crossings(self.flux[k], time), 0.0

    def bounds(self, k: int) -> Range:
        return opened_by(self.flux[k], -1) if self.monotone else UNBOUNDED

    def fluxes(self, closure: Closure, inside: Array, outside: Array, time: float, k: int) -> tuple[Array, Array]:
        """A good conductor's gradient is small and its error is not, so the poorer conductor's counts for more."""
        assert isinstance(closure, JumpClosure)
        jump, (mu_inside, mu_outside) = self.geometry.on_crossings(self.flux[k], time), closure.mu_by_phase()
        trust = mu_outside / (mu_outside + mu_inside * closure.partition + 1e-300)
        return trust * inside + (1 - trust) * (outside - jump), jump


class JumpNetwork(NetworkClosure):
    def __init__(self, given: Jump, mu: PhaseField, walls: Sequence[WallCondition], time: float) -> None:
        self.given, self.mean_partition = given, given.partition.constant
        super().__init__(mu, walls, time, (given.resistance,))
        self._far = self.mu_other / ((1 - self.crossings.theta) * self.h)
        in_other_units = self.xp.where(self.crossings.outside, self.mean_partition, 1.0)
        self._resistance = self.geometry.on_crossings(given.resistance, time) * in_other_units
        self._series = 1 + self._far * self._resistance / self.facing
        self._share = self.near / (self.ratios * self._far + self.near * self._series + 1e-300)
        self.across, self.sink = self.ratios * self._far * self._share, self.xp.zeros(len(self.h))

    def supply(self, time: float, k: int) -> Array:
        flux, value = (self.geometry.on_crossings(field[k], time) for field in (self.given.flux, self.given.value))
        value = value * self.xp.where(self.crossings.outside, -self.mean_partition, 1.0)
        # The law's flux is the mean of the two sides', so half of a resistance lies on either side of a flux jump.
        return -self._share * (value * self._far + flux * self.facing * (1 + self._series) / 2)

    def drain(self) -> Array:
        return self.ratios * self.mu_other / (1 + self.mu_other * self._resistance / self.h)


class JumpClosure(StencilClosure):
    """Seen from outside, u_in = partition (u_out - value). From inside, u_out = u_in / partition + value."""

    def __init__(self, given: Jump, mu: PhaseField, walls: Sequence[WallCondition], time: float) -> None:
        self.given = given
        self.guards = all_zero((*given.flux, *given.value))  # a lower order would upset their balance
        self.partition = mu.geometry.on_crossings(given.partition, time)
        self.mean_partition = given.partition.constant or mu.geometry.interface.mean(self.partition, 1.0)
        super().__init__(mu, walls, time, (given.partition, given.resistance))

    def law_rows(self) -> dict[int, Array | float]:
        outside, xp = self.crossings.outside, self.xp
        rows = {MU_OTHER: self.mu_other, RATIO: xp.where(outside, self.partition, 1 / self.partition)}
        return rows | self.last_row()

    def last_row(self) -> dict[int, Array | float]:
        self._partition_slope = self._slope(self.given.partition, self.time)
        return {RATIO_SLOPE: self._partition_slope * self.xp.where(self.crossings.outside, 1.0, -1 / self.partition**2)}

    def law_data(self, time: float, k: int) -> Array:
        crossings, flux = self.crossings, self.geometry.on_crossings(self.given.flux[k], time)
        term = self.xp.where(crossings.outside, flux, -flux) * crossings.along_axis(crossings.normal)
        if all_zero(self.given.value):
            return term
        value, factor, from_value = self.value_jump(time, k)
        slope = factor * self._slope(self.given.value[k], time) - crossings.outside * value * self._partition_slope
        return term + from_value - self.mu_other * slope

    def value_jump(self, time: float, k: int) -> tuple[Array, Array, Array]:
        """At the crossings: the value, its factor in the other side's u, and its term in the law's data."""
        value = self.geometry.on_crossings(self.given.value[k], time)
        factor = self.xp.where(self.crossings.outside, -self.partition, 1.0)
        return value, factor, self.tables.value_weight.ravel()[self.crossings.entry] * factor * value

    def in_series(self, h: Array) -> Array:
        """The resistance of a cut face, per unit of length."""
        outside, theta = self.crossings.outside, self.crossings.theta
        own = self.mu_own * self.xp.where(outside, 1.0, self.mean_partition)
        return theta / own + (1 - theta) / (self.mu_other * self.xp.where(outside, self.mean_partition, 1.0))

    def coarse_operator(self, area: Array, h: Array) -> tuple[Array, None]:
        return area / (h * h * self.in_series(h)), None

    @cached_property
    def _probes(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The length between two points about each crossing, along the tangential part of its arm, and the points."""
        block, crossings, xp, probes = self.block, self.crossings, self.xp, []
        arm = xp.arange(block.dimension)[:, None] == crossings.axis
        along = arm - crossings.along_axis(crossings.normal) * crossings.normal
        step = PROBE * min(block.spacing) * along / block.column("spacing")
        # Stay in the box: where one probe would leave it, both move in.
        room = xp.stack([crossings.points - block.column("low"), block.column("high") - crossings.points])
        ahead, behind = ((abs(step) <= xp.where(way * step > 0, room[1], room[0])).all(axis=0) for way in (1, -1))
        for points in (crossings.points + ahead * step, crossings.points - behind * step):
            probes.append((points, self.interface.normal_at(points)))
        return PROBE * min(block.spacing) * xp.maximum(1.0 * ahead + 1.0 * behind, 1.0), probes

    def _slope(self, field: Field, time: float) -> Array | float:
        """The component along each crossing's arm of a field's gradient within the interface."""
        if field.constant is not None:
            return 0.0
        length, probes = self._probes
        ahead, behind = (self.geometry.sampler.at(field, points, time, order=4, normal=n) for points, n in probes)
        return (ahead - behind) / length
