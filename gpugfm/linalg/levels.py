"""Multigrid's levels: symmetric operators on face coefficients, and the transfers between them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.base import Task
from ..backends.block import Axis, Block
from ..parallel import SERIAL

LEVEL_HALO = 2
OUTWARDS = np.array([-1, 1])  # widens a range of indices


class Level:
    """`fixed` flags the Dirichlet walls. Below the finest level, an upper one lies in the halo."""

    def __init__(self, block: Block, fixed: Sequence[bool], dtype: Any) -> None:
        self.block, self.fixed, self.dtype = block, tuple(fixed), dtype
        self.free = block.without(fixed)
        self.faces, self.mass = block.zeros(block.dimension, dtype=dtype), block.zeros(dtype=dtype)
        self.rhs = block.zeros(dtype=dtype)

    @cached_property
    def diagonal(self) -> Array:
        return self.block.zeros(dtype=self.dtype)

    @cached_property
    def spares(self) -> Array:
        return self.block.zeros(2, dtype=self.dtype)

    @cached_property
    def axes(self) -> list[Axis]:
        """The block's axes, less an upper Dirichlet wall."""
        counts = (axis.nodes - self.fixed[2 * a + 1] for a, axis in enumerate(self.block.axes))
        return [replace(axis, nodes=n, stop=min(axis.stop, n)) for axis, n in zip(self.block.axes, counts, strict=True)]

    @property
    def lower_walls(self) -> list[bool]:
        return [flag and arm % 2 == 0 for arm, flag in enumerate(self.fixed)]

    def exchange_halos(self) -> None:
        self.block.exchange_halo(self.faces, LEVEL_HALO)
        self.block.exchange_halo(self.mass, 1)

    def update_diagonal(self, changed: Any) -> None:
        self.block.subrange(changed, 1).run("face_diagonal", self.faces, self.mass, self.diagonal)

    def tasks(
        self, x: Array, out: Array, mode: int, rhs: Array, gain: Array, keep: float = 0.0, weight: float = 1.0
    ) -> list[Task]:
        stencil = self.free.bind(
            "face_stencil", self.faces, self.mass, x, rhs, self.diagonal, keep, weight, out, MODE=mode
        )
        return [*self.block.halo_tasks(x, 1), stencil]


class Halved(Level):
    """The level above, with every other node along one axis."""

    def __init__(self, fine: Level, a: int) -> None:
        axes, axis = list(fine.axes), fine.axes[a]
        half = {name: (getattr(axis, name) + 1) // 2 for name in ("nodes", "start", "stop")}
        axes[a] = replace(axis, spacing=2 * axis.spacing, **half)
        super().__init__(Block(fine.block.backend, fine.block.comm, axes, LEVEL_HALO), fine.lower_walls, fine.dtype)
        self.fine, self.a, self._count = fine, a, axis.nodes
        self._weights = self.block.zeros(2, dtype=self.dtype)

    def update(self, changed: Any) -> Any:
        """Follows a change of the level above within a range of indices per axis. Returns this level's range."""
        fine, axis, weights = self.fine, self.block.axes[self.a], self._weights
        changed = changed + OUTWARDS[:, None]
        changed[:, self.a] = np.floor(changed[:, self.a] / 2) + OUTWARDS
        part, wraps = self.block.subrange(changed), int(axis.periodic and self._count % 2 == 0)
        part.run("transfer_weights", fine.block, self._count, wraps, fine.faces, fine.mass, *weights, AXIS=self.a)
        self.block.exchange_halo(weights, 1)
        part.run(
            "coarsen", fine.block, self._count, fine.faces, fine.mass, *weights, self.faces, self.mass, AXIS=self.a
        )
        if axis.periodic and axis.nodes == 1:  # it joins a node to itself
            self.faces[self.a].fill(0)
        self.exchange_halos()
        return changed

    def restricting(self, residual: Array, scaled: bool) -> list[Task]:
        arguments = (self.fine.block, *self._weights, residual, self.diagonal if scaled else None, self.rhs)
        return [
            *self.fine.block.halo_tasks(residual, 1),
            self.free.bind("restrict_residual", *arguments, AXIS=self.a, SCALED=scaled),
        ]

    def prolonging(
        self, correction: Array, x: Array, add: bool, kind: Array = None, partition: float = 1.0
    ) -> list[Task]:
        arguments, mode = (
            (self.block, *self._weights, correction, kind, partition, x),
            2 if partition != 1 else int(add),
        )
        return [
            *self.block.halo_tasks(correction, 1),
            self.fine.free.bind("prolong", *arguments, AXIS=self.a, MODE=mode),
        ]


class Gathered(Level):
    """The level above, whole on every rank. From here down there are no messages."""

    def __init__(self, fine: Level) -> None:
        axes = [replace(axis, start=0, stop=axis.nodes, neighbours=(None, None)) for axis in fine.axes]
        super().__init__(Block(fine.block.backend, SERIAL, axes, LEVEL_HALO), fine.lower_walls, fine.dtype)
        self.fine = fine
        self._mine = (..., *(slice(axis.start, axis.stop) for axis in fine.axes))

    def _gather(self, part: Array, whole: Array) -> None:
        view = self.block.view(whole)
        view[...] = 0
        view[self._mine] = self.fine.block.view(part)
        view[...] = self.block.backend.asarray(self.fine.block.allreduce(view))

    def update(self, changed: Any) -> Any:
        self._gather(self.fine.faces, self.faces)
        self._gather(self.fine.mass, self.mass)
        self.exchange_halos()
        return changed

    def restricting(self, residual: Array, scaled: bool) -> list[Task]:
        rhs = self.free.view(self.rhs)
        return [
            partial(self._gather, residual, self.rhs),
            partial(self.block.xp.divide, rhs, self.free.view(self.diagonal), rhs),
        ]

    def prolonging(
        self, correction: Array, x: Array, add: bool, kind: Array = None, partition: float = 1.0
    ) -> list[Task]:
        return [partial(self.block.xp.copyto, self.fine.block.view(x), self.block.view(correction)[self._mine])]


def dense_inverse(level: Level) -> tuple[Array, Array]:
    """The free nodes of a small level, and the transposed inverse of its row-scaled operator."""
    block, backend = level.free, level.block.backend
    faces = block.grid_of(backend.to_host(level.faces)).astype(float)
    mass = block.view(backend.to_host(level.mass)).astype(float).ravel()
    number = np.arange(block.count).reshape(block.extent)
    matrix = np.diag(mass)
    for a, axis in enumerate(block.axes):
        for way in (-1, 1):
            face = np.roll(faces[a], int(way < 0), a)[block.window]
            np.add.at(matrix, (number, number), face)
            if not axis.periodic:
                np.moveaxis(face, a, 0)[0 if way < 0 else -1] = 0
            np.add.at(matrix, (number, np.roll(number, -way, a)), -face)
    inverse = np.linalg.inv(matrix / np.diag(matrix)[:, None])
    return block.nodes(), backend.asarray(np.ascontiguousarray(inverse.T))
