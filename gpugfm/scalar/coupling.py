"""The linear problem of a step of Newton's method, where the source of one species names others."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, at, sided
from ..linalg.gmres import Krylov
from ..linalg.network import Network
from ..linalg.vectors import StackedVectors
from ..model.derivatives import names_component
from .species import Species

RTOL = 1e-5  # of each solve. Newton's method takes it further
Weights = list[list[Array | None]]  # of one species' correction in another's scaled row


def named_by(species: Species, count: int) -> list[int]:
    """The other components that its source names."""
    fields = species.equation.sources[0].fields
    return [
        j for j in range(count) if j != species.equation.first and any(names_component(field, j) for field in fields)
    ]


class Coupling:
    """Those that name no other are solved alone, and first. One GMRES solves for the corrections of all the rest.

    Its preconditioner is each species' own, and then a solve at each node for the exchange between them. Without that,
    the iterations would grow with the rate of the reaction.
    """

    dtype: type = np.float64

    def __init__(self, species: list[Species]) -> None:
        self.all, self.block, self.free = species, species[0].system.block, species[0].equation.free
        self.joined = [one for one in species if named_by(one, len(species))]
        self._krylov: Krylov | None = None
        self._directions: dict[tuple[int, type], Array] = {}

    def solve(self, time: float, rhs: dict[Species, Array], u: Array) -> list[int]:
        """For the species that have a right side. u starts as the iterate. Returns the iterations."""
        block, iterate = self.block, self.all[0].equation.geometry.unknown.u
        for one in rhs:
            block.clear_halo(u[one.equation.first])
        iterations = [one.system.solve(rhs[one], u[one.equation.first]) for one in rhs if one not in self.joined]
        if not self.joined:
            return iterations
        weights = {one: self._weights(one, time) for one in self.joined}
        self._add_exchange(weights, [one for one in self.all if one not in self.joined], u, iterate, rhs)
        if len(self.joined) == 1:
            (one,) = self.joined
            return [*iterations, one.system.solve(rhs[one], u[one.equation.first])]
        iterations.append(self._solve_together(weights, rhs, u))
        self._add_exchange(weights, self.joined, u, iterate, rhs)
        for one in self.joined:
            one.system.keep(0, rhs[one], iterate[one.equation.first])
        return iterations

    def _weights(self, one: Species, time: float) -> dict[int, Array]:
        block, unit, weights = self.block, one.system.unit_source(), {}
        for j in named_by(one, len(self.all)):
            with one.equation.sources[0].derivative(j).on_nodes(time) as slope:
                weights[j] = block.zeros()
                self.free.each(_weigh, None, one.system.interface.phi, slope, unit, weights[j])
        return weights

    def _add_exchange(
        self, weights: Any, solved: list[Species], u: Array, iterate: Array, rhs: dict[Species, Array]
    ) -> None:
        for one, row in weights.items():
            for j in (other.equation.first for other in solved if other.equation.first in row):
                self.free.each(_add_change, None, row[j], u[j], iterate[j], rhs[one])

    def _solve_together(self, weights: Any, rhs: dict[Species, Array], u: Array) -> int:
        """Each correction is in units of its species' size, so that a trace counts as much as the rest."""
        block, joined, equation = self.block, self.joined, self.joined[0].equation
        vectors = StackedVectors(block, len(joined))
        krylov = self._krylov = self._krylov or Krylov(vectors, equation.settings)
        self._own = [one.equation.solver.prepare(one.system.operator) for one in joined]
        residual, correction, scales = vectors.zeros(), vectors.zeros(), [one.system.u_per_unknown for one in joined]
        sizes = [
            max(map(abs, (*block.range_of(u[one.equation.first]), *self.free.range_of(rhs[one])))) for one in joined
        ]
        sizes = [size if size > 1e-280 else max(sizes) + 1e-280 for size in sizes]
        self._units = [size if scale is None else size * scale for size, scale in zip(sizes, scales, strict=True)]
        for one, (product, _), size, scale, out in zip(joined, self._own, sizes, scales, residual, strict=True):
            product(u[one.equation.first] / (1.0 if scale is None else scale), out, rhs[one])
            out /= size
        self._table: Weights = [[weights[one].get(other.equation.first) for other in joined] for one in joined]
        self._per_size, self._masses = [1 / size for size in sizes], [_scaled_mass(one) for one in joined]
        iterations = krylov.solve(
            self._product, partial(self._product, rhs=residual), self, correction, equation.settings.rtol or RTOL
        )
        equation.residuals.append(krylov.residuals)
        for one, unit, change in zip(joined, self._units, correction, strict=True):
            self.free.each(_add_change, None, unit, change, 0.0, u[one.equation.first])
        return iterations

    def _product(self, x: Array, out: Array, rhs: Array | None = None) -> None:
        for k, (product, _) in enumerate(self._own):
            product(x[k], out[k], None if rhs is None else rhs[k])
        self.free.each(_exchange, None, self._table, self._units, self._per_size, x, -1.0 if rhs is None else 1.0, out)

    def update(self, operator: Any) -> None:
        """Each species' preconditioner is set up with its own matrix."""

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        alone = []
        for k, (_, inverse) in enumerate(self._own):
            if (k, inverse.dtype) not in self._directions:
                self._directions[k, inverse.dtype] = self.block.zeros(dtype=inverse.dtype)
            alone.append(self._directions[k, inverse.dtype])
            inverse(factor, v[k], alone[-1])
        smoothest = (math.pi / max(axis.nodes for axis in self.block.axes)) ** 2 / (2 * self.block.dimension)
        self.free.each(
            _balance_node, None, self._table, self._units, self._per_size, self._masses, smoothest, alone, out
        )


def _scaled_mass(one: Species) -> Array:
    operator: Any = one.system.operator
    if isinstance(operator, Network):
        return operator.mass / (operator.diagonal + 1e-300)
    return operator.mass * one.system.unit_source()


def _weigh(b: Block, node: Item, phi: Array, slopes: Any, unit: Array, out: Array) -> None:
    slope = sided(slopes, phi[node] > 0, node)
    out[node] = np.where(abs(slope) < 1e300, slope, 0.0) * unit[node]


def _add_change(b: Block, node: Item, weight: Array | float, new: Array, old: Array | float, out: Array) -> None:
    out[node] = out[node] + at(weight, node) * (new[node] - at(old, node))


def _entries(node: Item, table: Weights, units: Any, per_size: list[float]) -> list[list[Item]]:
    return [
        [
            0.0 if weight is None else weight[node] * at(unit, node) * factor
            for weight, unit in zip(row, units, strict=True)
        ]
        for row, factor in zip(table, per_size, strict=True)
    ]


def _exchange(
    b: Block, node: Item, table: Weights, units: Any, per_size: list[float], x: Array, sign: float, out: Array
) -> None:
    for k, row in enumerate(_entries(node, table, units, per_size)):
        out[k, node] = out[k, node] + sign * sum(entry * x[j, node] for j, entry in enumerate(row))


def _balance_node(
    b: Block,
    node: Item,
    table: Weights,
    units: Any,
    per_size: list[float],
    masses: list[Array],
    smoothest: float,
    alone: list[Array],
    out: Array,
) -> None:
    """With each row's diffusion taken for that of its `smoothest` mode, solves for what the exchange leaves over."""
    entries, first, count = _entries(node, table, units, per_size), [one[node] for one in alone], range(len(alone))
    left = [sum(entry * value for entry, value in zip(row, first, strict=True)) for row in entries]
    matrix = [
        [abs(masses[k][node]) + smoothest * abs(1 - masses[k][node]) if j == k else -entries[k][j] for j in count]
        for k in count
    ]
    sound: Item = True
    for k in count:  # Gauss-Jordan. A reaction that feeds itself can leave no positive pivot
        sound = sound & (matrix[k][k] > 0)
        pivot = np.where(sound, matrix[k][k], 1.0)
        matrix[k], left[k] = [entry / pivot for entry in matrix[k]], left[k] / pivot
        for r in (r for r in count if r != k):
            factor = matrix[r][k]
            matrix[r], left[r] = (
                [a - factor * c for a, c in zip(matrix[r], matrix[k], strict=True)],
                left[r] - factor * left[k],
            )
    for k in count:
        out[k, node] = first[k] + np.where(sound, left[k], 0.0)
