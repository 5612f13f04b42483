"""A geometric V-cycle as GMRES's preconditioner.

The finest level smooths the true, nonsymmetric matrix. The smoother is Jacobi with Chebyshev's
weights: it streams through memory once per sweep, needs no colours, and gives the same result on
any number of threads and ranks.
"""

import math
from collections.abc import Sequence
from typing import Any

from ..backends import Array
from .levels import Gathered, Halved, Level, dense_inverse
from .operator import RELAX, WEIGHTED_RESIDUAL, Operator
from .vectors import Vectors

SWEEPS = 3
DENSE_NODES = 64  # a level this small is solved exactly
GATHER_BELOW = 8  # nodes per rank along an axis

Round = list[Halved | Gathered]  # the halvings from one smoothed level to the next


def chebyshev_weights(least: float, count: int) -> list[float]:
    """The sweeps that best damp the eigenvalues from `least` to 2."""
    middle, half = (2 + least) / 2, (2 - least) / 2
    return [1 / (middle + half * math.cos(math.pi * (k + 0.5) / count)) for k in range(count)]


class Multigrid:
    def __init__(self, vectors: Vectors, fixed: Sequence[bool], dtype: Any) -> None:
        self.vectors, self.dtype = vectors, dtype
        self.finest = Level(vectors.block, fixed, dtype)
        self._rounds: list[Round] = []
        self._weights = chebyshev_weights(1 / vectors.block.dimension, SWEEPS)

    @staticmethod
    def _next_round(level: Level) -> Round:
        """Halves the axes of finest spacing, so that unequal spacing evens out."""
        able = [a for a, axis in enumerate(level.axes) if axis.nodes > 1 + level.fixed[2 * a]]
        finest = min((level.axes[a].spacing for a in able), default=0.0)
        steps: Round = []
        for a in able:
            if level.axes[a].spacing < 1.45 * finest:
                level = Halved(level, a)
                steps.append(level)
        block = level.block
        if block.team.size > 1:
            shortest = [axis.stop - axis.start for axis in block.axes if axis.neighbours != (None, None)]
            if block.team.reduce([min(shortest)], "min")[0] < GATHER_BELOW:
                steps.append(Gathered(level))
        return steps

    def update(self, operator: Operator, reach: float, partition: float) -> None:
        """Builds the coarse operators from the finest level's faces, which the caller has filled.

        `reach` is the greatest mu / mass. Once the mass outweighs diffusion across a cell, the
        smoother alone is a good solver and the hierarchy ends.
        """
        self._operator, self._partition, self._dense, self._depth = operator, partition, None, 0
        level = self.finest
        level.share_faces()
        while True:
            level.update_diagonal()
            if reach * sum(2 / axis.spacing**2 for axis in level.axes if axis.nodes > 1) <= level.block.dimension - 1:
                return
            if self._depth and level.block.team.size == 1 and level.free.count <= DENSE_NODES:
                self._dense = dense_inverse(level)
                return
            if self._depth == len(self._rounds):
                self._rounds.append(self._next_round(level))
            if not self._rounds[self._depth]:
                return
            for step in self._rounds[self._depth]:
                step.update()
                level = step
            self._depth += 1

    def __call__(self, factor: float, v: Array, out: Array) -> None:
        self.vectors.blend(self.finest.rhs, factor, v)
        self._cycle(0, self.finest, out)

    def _cycle(self, depth: int, level: Level, out: Array) -> None:
        rhs, (x, spare) = level.rhs, level.spares
        if depth == self._depth and self._dense:
            level.block.run("dense_solve", len(self._dense[0]), *self._dense, rhs, out)
            return
        apply = level.apply if depth else self._operator.apply
        first, second, third = self._weights
        # From zero, the first two sweeps are one pass over the right-hand side.
        apply(rhs, spare, RELAX, rhs, None, first + second - first * second, first * second)
        apply(spare, x, RELAX, rhs, None, 1.0, third)
        if depth < self._depth:
            apply(x, spare, WEIGHTED_RESIDUAL, rhs, level.diagonal)
            self._correct(depth, spare, x)
        apply(x, spare, RELAX, rhs, None, 1.0, third)
        apply(spare, x, RELAX, rhs, None, 1.0, second)
        apply(x, out, RELAX, rhs, None, 1.0, first)

    def _correct(self, depth: int, residual: Array, x: Array) -> None:
        steps = self._rounds[depth]
        for step in steps:
            step.restrict(residual, scaled=step is steps[-1])
            residual = step.rhs
        correction = steps[-1].spares[1]
        self._cycle(depth + 1, steps[-1], correction)
        for step in reversed(steps[1:]):
            step.prolong(correction, step.fine.rhs, add=False)
            correction = step.fine.rhs
        steps[0].prolong(correction, x, True, self._operator.kind, 1.0 if depth else self._partition)
