"""The range that the maximum principle allows u, from the data alone."""

import math

import numpy as np

from ..backends import Array
from ..model.problem import PHASES
from .domain import Domain
from .state import State


class Bounds:
    """Kept for u outside and u / partition inside, which is continuous. Sources open a side of the range."""

    def __init__(self, domain: Domain, limited: bool) -> None:
        self.domain, statement = domain, domain.statement
        self._partition = 1.0 if statement.melting else statement["interface.partition"].constant
        self.range = np.tile([math.inf, -math.inf], (statement.components, 1))
        self._table: Array = None
        self._walls_seen = False
        gains = [(f"{phase}.source", 1) for phase in PHASES] + [("interface.flux", -1)]
        gains += [(f"walls.{side.name}.flux", 1) for side in domain.sides]
        for k, limits in enumerate(self.range):
            for key, sign in gains:
                gain = statement.component(key, k).constant if key in statement.fields else 0
                if gain != 0:
                    self._widen(
                        k,
                        -math.inf if gain is None or sign * gain < 0 else math.inf,
                        math.inf if gain is None or sign * gain > 0 else -math.inf,
                    )
            if not limited:
                self._widen(k, -math.inf, math.inf)
            if not all(statement.is_zero(f"{phase}.decay") for phase in PHASES):
                self._widen(k, 0, 0)
            if statement.melting:
                if (melt := statement["interface.temperature"].constant) is not None:
                    self._widen(k, melt, melt)
            elif (
                self._partition is None
                or not statement.is_zero("interface.value")
                or (not statement.is_zero("interface.resistance") and not statement.is_zero("interface.flux"))
            ):
                limits[:] = -math.inf, math.inf

    def _is_open(self, k: int) -> bool:
        return bool(self.range[k, 0] == -math.inf and self.range[k, 1] == math.inf)

    def _widen(self, k: int, least: float, most: float) -> None:
        self.range[k] = min(self.range[k, 0], least), max(self.range[k, 1], most)
        self._table = None

    def restore(self, stored: list[list[float]]) -> None:
        self.range, self._table = np.array(stored), None

    def include(self, k: int, values: Array, phi: Array) -> None:
        if not self._is_open(k):
            if self._partition != 1:
                values = self.domain.xp.where(phi > 0, values, values / self._partition)
            self._widen(k, *self.domain.block.extremes(values))

    def include_initial(self, k: int, u: Array) -> None:
        """A smooth extremum between nodes passes them by up to an eighth of the second difference per axis."""
        if self._is_open(k):
            return
        block, xp = self.domain.block, self.domain.xp
        over, under = u.copy(), u.copy()
        for a, stride in enumerate(block.strides):
            second = xp.roll(u, stride) + xp.roll(u, -stride) - 2 * u
            three = (xp.roll(second, stride), second, xp.roll(second, -stride))
            inner = (*[slice(None)] * a, slice(block.low[a] + 2, block.high[a] - 1))
            for field, extreme in ((over, xp.maximum), (under, xp.minimum)):
                # Only where all three agree in sign, and so not at a step.
                bend = extreme(extreme(three[0], three[1]), three[2])
                block.grid_of(field)[inner] -= block.grid_of(bend - extreme(bend, 0.0))[inner] / 7
        for field in (over, under):
            self.include(k, block.view(field), block.view(self.domain.interface.phi))

    def include_walls(self, time: float) -> None:
        domain = self.domain
        for side in domain.sides:
            name = "value" if side.fixed else "ambient" if side.robin else None
            for k in range(len(self.range) if name else 0):
                field = domain.statement.component(f"walls.{side.name}.{name}", k)
                changes = field.variables & {"t", "phi"} or self._partition != 1
                if (changes or not self._walls_seen) and not self._is_open(k):
                    self.include(k, domain.on_wall(side, str(name), time, k), domain.interface.phi[side.nodes])
        self._walls_seen = True

    def include_front(self, state: State) -> None:
        """A melting front's temperature is data too, though it may follow from the front's shape and place."""
        statement = self.domain.statement
        if not statement.melting or self._is_open(0):
            return
        if statement["interface.temperature"].constant is None or not statement.is_zero("interface.capillarity"):
            self._widen(0, *self.domain.block.extremes(state.offsets[0].ravel()[self.domain.interface.crossings.entry]))

    @property
    def table(self) -> Array:
        """Per component: the least and greatest u inside, and then outside."""
        if self._table is None:
            self._table = self.domain.block.backend.asarray(
                np.hstack([self.range * (self._partition or 1), self.range])
            )
        return self._table
