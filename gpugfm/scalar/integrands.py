"""What the measures integrate over the phases."""

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, at, column, position, sided
from ..levelset.interface import Interface


class Plain(NamedTuple):
    """A field or a number for each side, and the same at the crossings."""

    on_nodes: tuple[Any, Any]
    on_crossings: tuple[Any, Any]

    def at_node(self, b: Block, node: Item, outside: Item) -> list[Item]:
        return [sided(self.on_nodes, outside, node)]

    def at_crossing(self, b: Block, j: Item, outside: Item) -> list[Item]:
        return [sided(self.on_crossings, outside, j)]


class Moments(NamedTuple):
    """1, the coordinates, and the components of any vector on the nodes, whose values at the crossings are given."""

    points: Array
    vector: Any = ()
    on_crossings: Any = ()

    def _at(self, b: Block, cells: list[Item], vector: Any, i: Item) -> list[Item]:
        places = [b.lower[a] + (x + b.first[a]) * b.spacing[a] for a, x in enumerate(cells)]
        return [1.0, *places, *column(vector, i)]

    def at_node(self, b: Block, node: Item, outside: Item) -> list[Item]:
        return self._at(b, position(b, node), self.vector, node)

    def at_crossing(self, b: Block, j: Item, outside: Item) -> list[Item]:
        return self._at(b, column(self.points, j), self.on_crossings, j)


class Densities(NamedTuple):
    """rho u for each of some fields u, then rho, and then 1; all times any factor."""

    interface: Interface
    fields: list[Array]
    tables: list[Array]  # of their interface values
    seen: Array | None  # `Solution.resolved`
    rho: Plain
    factor: Any = None  # another integrand, of one function

    def _scaled(self, values: list[Item], rho: Item, factor: Item) -> list[Item]:
        return [*(factor * rho * value for value in values), factor * rho, factor]

    def at_node(self, b: Block, node: Item, outside: Item) -> list[Item]:
        factor = 1.0 if self.factor is None else self.factor.at_node(b, node, outside)[0]
        return self._scaled([u[node] for u in self.fields], self.rho.at_node(b, node, outside)[0], factor)

    def at_crossing(self, b: Block, j: Item, outside: Item) -> list[Item]:
        factor = 1.0 if self.factor is None else self.factor.at_crossing(b, j, outside)[0]
        values = [self._value(u, table, j) for u, table in zip(self.fields, self.tables, strict=True)]
        return self._scaled(values, self.rho.at_crossing(b, j, outside)[0], factor)

    def _value(self, u: Array, table: Array, j: Item) -> Item:
        """An interface value, less the part that belongs to a layer too thin to hold any amount. It is linear."""
        crossings, theta = self.interface.crossings, self.interface.theta
        arm, i = crossings.entry[j] // theta.shape[1], crossings.entry[j] % theta.shape[1]
        if self.seen is None:
            return table[arm, i]
        here = u[crossings.node[j]]
        extrapolated = here + np.where(theta[arm ^ 1, i] == 1, theta[arm, i] * (here - table[arm ^ 1, i]), 0.0)
        return table[arm, i] + (1 - at(self.seen, i)) * (extrapolated - table[arm, i])
