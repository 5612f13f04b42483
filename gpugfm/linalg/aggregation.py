"""Multigrid whose coarse levels follow the matrix: a W-cycle on aggregates, as GMRES's preconditioner for a network.

Interpolation is constant on an aggregate, so a pore's own level is found exactly, whatever the contrast. A smooth
error is then corrected by only about half, which a factor on the correction and a second visit make up for.
"""

import numpy as np

from ..backends import Array, Sweep, Task
from .aggregates import Aggregates
from .levels import RELAX, WEIGHTED_RESIDUAL
from .multigrid import SEMI_COARSENING, chebyshev_weights
from .network import Network
from .vectors import Vectors

# All by trial, for the least time on random images.
SWEEPS, LEAST_DAMPED = 2, 0.55  # each way, and the least eigenvalue that they damp
OVERCORRECTION = 1.7  # it must stay below 2, or a second visit would diverge on a pore
DENSE_NODES, MOST_DENSE = 64, 4000  # the last level is solved exactly. Each rank keeps a node or more in it
WORK_DECAY = 0.8  # a level is visited twice as often as the last if its nodes, so counted, still fall by this


class Aggregation:
    dtype: type = np.float64

    def __init__(self, vectors: Vectors) -> None:
        self.vectors, self._weights = vectors, chebyshev_weights(LEAST_DAMPED, SWEEPS)

    def update(self, network: Network) -> None:
        self._network, self._levels, axes = network, self._coarsen(network), network.block.axes
        nodes, visits, self._twice = float(np.prod([axis.nodes for axis in axes])), 1, []
        for depth, level in enumerate(self._levels, 1):
            self._twice.append(2 * visits * level.offsets[-1] <= WORK_DECAY**depth * nodes)
            visits *= 1 + self._twice[-1]
        self._corrections: dict[int, list[Task]] = {}
        for depth in reversed(range(len(self._levels))):
            self._corrections[depth] = self._correcting(depth)
        self._descent = self._cycle(network, 0, afresh=True)

    @staticmethod
    def _coarsen(network: Network) -> list[Aggregates]:
        """Boxes double along the axes of finest spacing. Levels end where few nodes are left, or no fewer can be."""
        axes, levels = network.block.axes, []
        sizes, before = [0] * len(axes), np.inf
        level: Network | Aggregates = network
        while True:
            lengths = {a: axis.spacing * 2 ** sizes[a] for a, axis in enumerate(axes) if 2 ** sizes[a] < axis.nodes}
            for a, length in lengths.items():
                sizes[a] += length < SEMI_COARSENING * min(lengths.values())
            level = Aggregates(level, sizes)
            total = level.offsets[-1]
            if total:
                levels.append(level)
            if total <= DENSE_NODES or (not lengths and total == before):
                return levels
            before = total

    def _cycle(self, level: Network | Aggregates, depth: int, afresh: bool) -> list[Task]:
        """All of a cycle but its last sweep, from zero or from the first spare. It ends in the second."""
        rhs, (first, second), (x, spare) = level.rhs, self._weights, level.spares

        def sweep(source: Array, out: Array, weight: float) -> list[Task]:
            return level.tasks(Sweep(source, out, rhs, keep=1.0, weight=weight), RELAX)

        if afresh:  # two sweeps are then one pass over the right side
            tasks = level.tasks(Sweep(rhs, x, rhs, keep=first + second - first * second, weight=first * second), RELAX)
        else:
            tasks = sweep(x, spare, first) + sweep(spare, x, second)
        if depth < len(self._levels):
            tasks += level.tasks(Sweep(x, spare, rhs, gain=level.diagonal), WEIGHTED_RESIDUAL)
            tasks += self._corrections[depth]
        return tasks + sweep(x, spare, second)

    def _last_sweep(self, level: Network | Aggregates, out: Array) -> list[Task]:
        return level.tasks(Sweep(level.spares[1], out, level.rhs, keep=1.0, weight=self._weights[0]), RELAX)

    def _correcting(self, depth: int) -> list[Task]:
        """Takes the residual of the level at this depth to the next, and adds that one's answer to its solution."""
        coarse = self._levels[depth]
        (x, residual), error = coarse.fine.spares, coarse.spares[0]
        tasks = [coarse.restricting(residual)]
        if depth + 1 == len(self._levels) and coarse.offsets[-1] <= MOST_DENSE:
            tasks += coarse.solving(error)
        else:
            for visit in range(1 + self._twice[depth]):
                tasks += self._cycle(coarse, depth + 1, afresh=visit == 0) + self._last_sweep(coarse, error)
        again = depth == 0 or self._twice[depth - 1]
        return [*tasks, coarse.prolonging(error, OVERCORRECTION if again else 1.0, x)]

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        self.vectors.blend(self._network.rhs, factor, v)
        for task in self._descent + self._last_sweep(self._network, out):
            task()
