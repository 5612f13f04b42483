"""The interface law at the cut nodes: the value at the end of each arm, in terms of nearby nodes and of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

from ..backends import Array
from ..backends.items import Item, sided
from ..model import Field, names_time
from .coefficients import PhaseField, WallCondition


class Closure(ABC):
    """For one position of the interface, with the coefficients of one time. Each law has its own kinds."""

    mean_partition = 1.0  # u inside over this is about continuous with u outside
    ratio: Array  # by cut node: u across the interface over its own, in equilibrium

    def __init__(self, mu: PhaseField, walls: Sequence[WallCondition], time: float, uses: Sequence[Field]) -> None:
        """`uses` are the law's own coefficients."""
        self.geometry, self.interface, self.time, self.mu = mu.geometry, mu.geometry.interface, time, mu
        self.block, self.xp, self.crossings = mu.geometry.block, mu.geometry.xp, mu.geometry.interface.crossings
        self.version = self.interface.version
        self._varies = names_time([*mu.fields, *uses, *(wall.coefficient for wall in walls if wall.coefficient)])
        self.mus = mu.on_crossings(time)  # inside and outside
        self.contrast = self._contrast()

    @cached_property
    def mu_own(self) -> Array:
        """At each crossing, on the side of its node."""
        return self.xp.where(self.crossings.outside, self.mus[1], self.mus[0])

    @cached_property
    def mu_other(self) -> Array:
        return self.xp.where(self.crossings.outside, self.mus[0], self.mus[1])

    def own_and_other(self, j: Item) -> tuple[Item, Item]:
        """The same two, in a fused function."""
        outside = self.crossings.outside[j]
        return sided(self.mus, outside, j), sided(self.mus, ~outside, j)

    @abstractmethod
    def offsets(self, time: float, k: int) -> Array:
        """The part of each arm's end value that comes from the data of the law and the walls."""

    @abstractmethod
    def interface_values(self, u: Array, offsets: Array | None = None) -> Array:
        """u at the ends of the cut nodes' arms, on each node's own side. With no offsets, just their linear part."""

    def contact_resistance(self) -> Array | float | None:
        """At the crossings, if the law has one."""
        return None

    def _contrast(self) -> float:
        """How much better one side conducts than the other, or holds its u the more. An insulator exchanges nothing."""
        if self.mu.zero_sides:
            return 1.0
        constants = self.mu.constants
        mu = constants[0] / constants[1] if constants else self.block.extremes(self.mu_own / self.mu_other)[1]
        return max(mu, 1 / mu, 1.0) * max(self.mean_partition, 1 / self.mean_partition)

    def is_current(self, time: float) -> bool:
        changes = self._varies or self.time == self.geometry.start
        return self.version == self.interface.version and (time == self.time or not changes)

    def release(self) -> None:
        """Frees the large tables, once the interface values are known and the interface is sure to move."""
        self.version = -1
        vars(self).pop("tables", None)
