"""A geometric V-cycle as GMRES's preconditioner.

The finest level smooths the true, nonsymmetric matrix. The smoother is Jacobi with Chebyshev's
weights: it streams through memory once per sweep, needs no colours, and gives the same result on
any number of threads and ranks.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..backends import Array, Sweep, Task
from .levels import OVERLAP, RELAX, WEIGHTED_RESIDUAL, Gathered, Halved, Level, dense_inverse
from .operator import Operator
from .vectors import Vectors

# On the finest level and on those below: the sweeps each way, and the least eigenvalue damped, times the
# dimension. Coarse sweeps are cheap, and the cycle converges only as well as the first coarse level is solved.
# The numbers are by trial, for the least time per step.
SMOOTHERS = (4, 0.85), (5, 0.3)
ALONE = 3e-5  # what the sweeps leave of an error where there are no coarse levels: about a step's tolerance
DENSE_NODES = 64  # a level this small is solved exactly
GATHER_BELOW = 2 * OVERLAP  # nodes per rank along an axis: one more halving would leave less than a level's halo
SEMI_COARSENING = 1.45  # just over sqrt(2): halving an axis coarser than this times the finest would add anisotropy

Round = list[Halved | Gathered]  # the halvings from one smoothed level to the next


def chebyshev_weights(least: float, count: int) -> list[float]:
    """The sweeps that best damp the eigenvalues from `least` to 2."""
    middle, half = (2 + least) / 2, (2 - least) / 2
    return [1 / (middle + half * math.cos(math.pi * (k + 0.5) / count)) for k in range(count)]


def _polynomial(least: float) -> list[float]:
    """An even number of sweeps that solve by themselves. Large and small weights alternate, so no error grows."""
    ratio = (math.sqrt(2) - math.sqrt(least)) / (math.sqrt(2) + math.sqrt(least))
    weights = chebyshev_weights(least, 2 * math.ceil(math.log(ALONE / 2) / math.log(ratio) / 2))
    return [weight for pair in zip(weights, reversed(weights), strict=True) for weight in pair][: len(weights)]


def _laplacian(level: Level) -> float:
    return sum(2 / axis.spacing**2 for axis in level.axes if axis.nodes > 1)


def _run(tasks: list[Task]) -> None:
    for task in tasks:
        task()


def _invert(level: Level, singular: bool, out: Array) -> None:
    out[...] = dense_inverse(level, singular)[1]


class Multigrid:
    def __init__(self, vectors: Vectors, fixed: Sequence[bool], dtype: type) -> None:
        self.vectors, self.dtype = vectors, dtype
        self.finest = Level(vectors.block, fixed, dtype)
        self._rounds: list[Round] = []
        self._updates: dict[int, tuple[bytes, tuple[list[Task], Any]]] = {}
        self._plan: Any = None
        self._dense: tuple[Array, Array] | None = None
        halves = [chebyshev_weights(least / vectors.block.dimension, count) for count, least in SMOOTHERS]
        self._weights = [[*half, *reversed(half)] for half in halves]  # on the finest level, and on the others
        self._smoother = self._weights[0]

    @staticmethod
    def _next_round(level: Level) -> Round:
        """Halves the axes of finest spacing, so that unequal spacing evens out."""
        able = [a for a, axis in enumerate(level.axes) if axis.nodes > 1 + level.fixed[2 * a]]
        finest = min((level.axes[a].spacing for a in able), default=0.0)
        steps: Round = []
        for a in able:
            if level.axes[a].spacing < SEMI_COARSENING * finest:
                level = Halved(level, a)
                steps.append(level)
        block = level.block
        if block.comm.size > 1:
            shortest = [axis.stop - axis.start for axis in block.axes if axis.neighbours != (None, None)]
            if block.comm.allreduce([min(shortest)], "min")[0] < GATHER_BELOW:
                steps.append(Gathered(level))
        return steps

    def update(self, operator: Operator) -> None:
        self._operator: Operator | Level = operator
        stiffness = operator.diffusivity * _laplacian(self.finest)
        if stiffness <= self.finest.block.dimension - 1:
            self._weights[0], self._plan, self.finest.made_for = _polynomial(1 / (1 + stiffness)), None, (None, None)
            self._descent = self._cycle(self.finest, operator, [])
            return
        self._weights[0] = self._smoother
        partition, changed = operator.coarse_operator(operator, self.finest)
        self._coarsen(operator.diffusivity, changed)
        # A cycle is a fixed list of launches. Those below the finest level outlast the matrix.
        plan = self._depth, self._dense is not None, partition
        if plan != self._plan:
            self._plan, self._correction = plan, self._correcting(0, self.finest, operator.kind, partition)
        self._descent = self._cycle(self.finest, operator, self._correction)

    def follow_finest(self, singular: bool) -> None:
        """For a symmetric operator, which the caller has put in the finest level. Its launches are planned once."""
        if self._plan is None:
            everywhere = np.outer([-math.inf, math.inf], np.ones(self.finest.block.dimension))
            self._operator, self._plan = (
                self.finest,
                [self.finest.exchange_halos, self.finest.updating_diagonal(everywhere)],
            )
            _run(self._plan)
            self._plan += self._coarsen(math.inf, everywhere, singular)
            self._descent = self._cycle(self.finest, self.finest, self._correcting(0, self.finest))
        else:
            _run(self._plan)

    def _coarsen(self, diffusivity: float, changed: Any, singular: bool = False) -> list[Task]:
        """Updates the levels, and returns the tasks that did so.

        Once the mass outweighs diffusion across a cell, the smoother alone solves well, and the hierarchy ends.
        """
        level, dense, self._dense, self._depth = self.finest, self._dense, None, 0
        done: list[Task] = []
        while diffusivity * _laplacian(level) > level.block.dimension - 1:
            if self._depth and level.block.comm.size == 1 and level.free.count <= DENSE_NODES:
                self._dense = dense or dense_inverse(level, singular)
                done.append(partial(_invert, level, singular, self._dense[1]))
                _run(done[-1:] if dense else [])
                break
            if self._depth == len(self._rounds):
                self._rounds.append(self._next_round(level))
            if not self._rounds[self._depth]:
                break
            tasks, changed = self._updating(self._depth, changed)
            _run(tasks)
            level, done, self._depth = self._rounds[self._depth][-1], done + tasks, self._depth + 1
        return done

    def _updating(self, depth: int, changed: Any) -> tuple[list[Task], Any]:
        """A round's tasks, and the range that they change. On small grids, planning them costs more than they do."""
        key, tasks = changed.tobytes(), []
        if depth not in self._updates or self._updates[depth][0] != key:
            for step in self._rounds[depth]:
                more, changed = step.updating(changed)
                tasks += more
            self._updates[depth] = key, ([*tasks, step.updating_diagonal(changed)], changed)
        return self._updates[depth][1]

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        self.vectors.blend(self.finest.rhs, factor, v)
        _run(self._descent)
        _run(self._last_sweep(self.finest, self._operator, out))

    def _cycle(self, level: Level, operator: Level | Operator, correction: list[Task]) -> list[Task]:
        """All of a level's cycle but its last sweep. The sweeps alternate between the level's two spares."""
        rhs, weights = level.rhs, self._weights[level is not self.finest]
        first, second = weights[:2]
        x, spare = level.spares[:: (-1) ** (len(weights) // 2)]
        # From zero, the first two sweeps are one pass over the right-hand side.
        sweep = Sweep(rhs, x, rhs, keep=first + second - first * second, weight=first * second)
        tasks, turns = operator.tasks(sweep, RELAX), itertools.count(1)
        for k, weight in enumerate(weights[2:-1], 2):
            if k == len(weights) // 2:
                turn = next(turns)
                if correction:
                    tasks += (
                        operator.tasks(Sweep(x, spare, rhs, gain=level.diagonal), WEIGHTED_RESIDUAL, turn) + correction
                    )
            tasks += operator.tasks(Sweep(x, spare, rhs, keep=1.0, weight=weight), RELAX, next(turns))
            x, spare = spare, x
        return tasks

    def _last_sweep(self, level: Level, operator: Level | Operator, out: Array) -> list[Task]:
        weights = self._weights[level is not self.finest]
        sweep = Sweep(level.spares[1 - len(weights) // 2 % 2], out, level.rhs, 1.0, weights[-1])
        return operator.tasks(sweep, RELAX, len(weights) - 1)

    def _correcting(self, depth: int, level: Level, kind: Array | None = None, partition: float = 1.0) -> list[Task]:
        """Takes the level's residual down to the coarser ones, and adds their answer to its solution."""
        if depth == self._depth:
            return []
        steps, (x, residual), tasks = self._rounds[depth], level.spares, []
        coarse = steps[-1]
        for step in steps:
            tasks += step.restricting(residual, scaled=step is coarse)
            residual = step.rhs
        correction = coarse.spares[len(self._weights[1]) // 2 % 2]
        if depth + 1 == self._depth and self._dense:
            dense = {"count": len(self._dense[0]), "nodes": self._dense[0], "inverse": self._dense[1]}
            tasks.append(coarse.block.bind("dense_solve", **dense, rhs=coarse.rhs, x=correction))
        else:
            tasks += self._cycle(coarse, coarse, self._correcting(depth + 1, coarse))
            tasks += self._last_sweep(coarse, coarse, correction)
        for step in reversed(steps[1:]):
            tasks += step.prolonging(correction, step.fine.rhs, add=False, kind=None, partition=1.0)
            correction = step.fine.rhs
        return tasks + steps[0].prolonging(correction, x, add=True, kind=kind, partition=partition)
