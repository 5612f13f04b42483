"""The heat that a rho which depends on u holds: its integral over u, the enthalpy."""

from collections.abc import Callable

from ..backends import Array, Block
from ..backends.items import Item, Reduced, at
from ..levelset.geometry import Geometry
from ..model import Field
from .coefficients import PhaseField

AGREEMENT = 1e-5  # between Simpson's rule on two spacings, the finer of which is then some 15 times better
MOST_INTERVALS = 1024  # which only a jump in rho needs


def _along(b: Block, i: Item, ends: tuple[Array | float, Array], share: float, out: Array) -> None:
    out[i] = at(ends[0], i) + share * (ends[1][i] - at(ends[0], i))


def _add(b: Block, i: Item, values: Array, weight: float, fresh: bool, out: Array) -> None:
    out[i] = weight * values[i] + (0.0 if fresh else out[i])


def _refine(b: Block, i: Item, trapezoid: Array, midpoint: Array, simpson: Array) -> Reduced:
    before, now = simpson[i], (trapezoid[i] + 2 * midpoint[i]) / 3
    simpson[i], trapezoid[i] = now, (trapezoid[i] + midpoint[i]) / 2
    return [], [abs(now - before) / (abs(now) + 1e-300)]


def mean_between(
    block: Block,
    count: int | None,
    rho: Callable[[Array], Array],
    u: Array,
    k: int,
    ends: tuple[Array | float, Array],
    least: int = 4,
) -> tuple[Array, int]:
    """Of rho(u) as component k goes between its `ends`, on the nodes or at `count` points, and the intervals taken.

    Simpson's rule is refined until it settles everywhere, so that a narrow peak, such as a latent heat, is not missed.
    """
    trapezoid, midpoint, simpson = block.xp.zeros((3, u.shape[1]))
    u, intervals = u.copy(), 1

    def add_up(shares: list[float], out: Array) -> None:
        for share in shares:
            block.each(_along, count, ends, share, u[k])
            block.each(_add, count, rho(u), 1 / len(shares), share == shares[0], out)

    add_up([0.0, 1.0], trapezoid)
    while True:
        add_up([(j + 0.5) / intervals for j in range(intervals)], midpoint)
        change, intervals = block.reduce(_refine, count, trapezoid, midpoint, simpson), 2 * intervals
        if intervals >= MOST_INTERVALS or (intervals >= least and not change.maxima[0] > AGREEMENT):
            return simpson, intervals


class MeanCapacity(PhaseField):
    """The mean of rho from 0 to u. Times u, it is the enthalpy."""

    def __init__(self, geometry: Geometry, inside: Field, outside: Field, component: int) -> None:
        super().__init__(geometry, inside, outside)
        self._rho, self._component = PhaseField(geometry, inside, outside), component

    def _mean(self, count: int | None, rho: Callable[[Array], Array], u: Array) -> Array:
        return mean_between(self.geometry.block, count, rho, u, self._component, (0.0, u[self._component]))[0]

    def fill(self, time: float, out: Array, u: Array | None = None) -> Array:
        out[...] = self._mean(None, lambda u: self._rho.fill(time, out, u), self.geometry.unknown.u)
        return out

    def at(self, points: Array, outside: Array, time: float, u: Array | None = None) -> Array:
        assert u is not None
        return self._mean(u.shape[1], lambda u: self._rho.at(points, outside, time, u), u)

    def on_crossings(self, time: float) -> tuple[Array | float, ...]:
        """Each may be read only on the side of its node."""
        return (self.at_crossings(time),) * 2
