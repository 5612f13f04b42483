"""Multigrid's levels: symmetric operators on face coefficients, and the transfers between them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends import Array, Block, Faces, Sweep, Task, Transfer
from ..parallel.communicator import SERIAL
from ..parallel.decomposition import Axis

PRODUCT, RELAX, WEIGHTED_RESIDUAL = range(3)  # the modes of kernels/linalg/stencil.cu
LEVEL_HALO = 2
OVERLAP = 5  # between ranks: the sweeps that one exchange serves, each on a layer less of the halo
OUTWARDS = np.array([-1, 1])  # widens a range of indices


class Level:
    """`fixed` flags the Dirichlet walls. Below the finest level, an upper one lies in the halo."""

    def __init__(self, block: Block, fixed: Sequence[bool], dtype: type) -> None:
        self.block, self.fixed, self.dtype = block, tuple(fixed), dtype
        self.free = block.without(fixed)
        self.overlap = 1
        self.rhs = block.zeros(dtype=dtype)
        self.made_for: tuple[Any, Any] = None, None  # what `faces` and `mass` hold, as whoever fills them records it

    @cached_property
    def _coefficients(self) -> Array:
        return self.block.zeros(self.block.dimension + 1, dtype=self.dtype)

    @cached_property
    def faces(self) -> Array:
        return self._coefficients[:-1]

    @cached_property
    def mass(self) -> Array:
        return self._coefficients[-1]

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
        self.block.exchange_halo(
            self._coefficients, min(self.block.halo, LEVEL_HALO if self.block.comm.size == 1 else OVERLAP)
        )

    def updating_diagonal(self, changed: Any) -> Task:
        part = self.block.grown(self.overlap - 1, self.overlap - 1)
        return part.subrange(changed, 1).bind("face_diagonal", faces=self.faces, mass=self.mass, diagonal=self.diagonal)

    def tasks(self, sweep: Sweep, mode: int, turn: int = 0) -> list[Task]:
        """`turn` counts a cycle's passes over the level."""
        operator, left = {"faces": self.faces, "mass": self.mass, "diagonal": self.diagonal}, -(turn + 1) % self.overlap
        halo = self.block.halo_tasks(sweep.x, self.overlap) if turn % self.overlap == 0 else []
        return [*halo, self.free.grown(left, left).bind("face_stencil", **operator, sweep=sweep, MODE=mode)]


class Halved(Level):
    """The level above, with every other node along one axis."""

    def __init__(self, fine: Level, a: int) -> None:
        axes, axis = list(fine.axes), fine.axes[a]
        half = {name: (getattr(axis, name) + 1) // 2 for name in ("nodes", "start", "stop")}
        axes[a] = replace(axis, spacing=2 * axis.spacing, **half)
        comm = fine.block.comm
        super().__init__(
            Block(fine.block.backend, comm, axes, LEVEL_HALO if comm.size == 1 else OVERLAP),
            fine.lower_walls,
            fine.dtype,
        )
        self.overlap = 1 if comm.size == 1 else OVERLAP
        self.fine, self.a, self._count = fine, a, axis.nodes
        self._weights = self.block.zeros(2, dtype=self.dtype)
        self._transfer = {"t": Transfer(*self._weights), "AXIS": a}

    def updating(self, changed: Any) -> tuple[list[Task], Any]:
        """What follows a change of the level above within a range of indices per axis, and this level's range."""
        fine, axis = self.fine, self.block.axes[self.a]
        changed = changed + OUTWARDS[:, None]
        changed[:, self.a] = np.floor(changed[:, self.a] / 2) + OUTWARDS
        part, wraps = self.block.subrange(changed), int(axis.periodic and self._count % 2 == 0)
        above = {"fine": fine.block, "count": self._count, "level": Faces(fine.faces, fine.mass)}
        wider = self.block.grown(1, 1, self.a if axis.periodic else None)
        tasks = [wider.subrange(changed).bind("transfer_weights", **above, wraps=wraps, **self._transfer)]
        tasks += self.block.halo_tasks(self._weights, 1, [self.a] * axis.periodic)
        tasks.append(part.bind("coarsen", **above, **self._transfer, out=Faces(self.faces, self.mass)))
        if axis.periodic and axis.nodes == 1:  # it joins a node to itself
            tasks.append(partial(self.faces[self.a].fill, 0))
        return [*tasks, self.exchange_halos], changed

    def restricting(self, residual: Array, scaled: bool) -> list[Task]:
        fine, out = self.fine.block, {"out": self.rhs, "diagonal": self.diagonal if scaled else None, "SCALED": scaled}
        task = self.free.bind("restrict_residual", fine=fine, residual=residual, **out, **self._transfer)
        return [*fine.halo_tasks(residual, 1, [self.a]), task]

    def prolonging(self, correction: Array, x: Array, add: bool, kind: Array | None, partition: float) -> list[Task]:
        how = {"kind": kind, "partition": partition, "MODE": 2 if partition != 1 else int(add)}
        task = self.fine.free.bind("prolong", coarse=self.block, error=correction, x=x, **how, **self._transfer)
        return [*self.block.halo_tasks(correction, 1, [self.a]), task]


class Gathered(Level):
    """The level above, whole on every rank. From here down there are no messages."""

    def __init__(self, fine: Level) -> None:
        axes = [replace(axis, start=0, stop=axis.nodes, neighbours=(None, None)) for axis in fine.axes]
        super().__init__(Block(fine.block.backend, SERIAL, axes, LEVEL_HALO), fine.lower_walls, fine.dtype)
        self.fine = fine
        self._mine: Any = (..., *(slice(axis.start, axis.stop) for axis in fine.axes))

    def _gather(self, part: Array, whole: Array) -> None:
        view = self.block.view(whole)
        view[...] = 0
        view[self._mine] = self.fine.block.view(part)
        view[...] = self.block.backend.asarray(self.fine.block.allreduce(view))

    def updating(self, changed: Any) -> tuple[list[Task], Any]:
        pairs = (self.fine.faces, self.faces), (self.fine.mass, self.mass)
        return [*(partial(self._gather, *pair) for pair in pairs), self.exchange_halos], changed

    def restricting(self, residual: Array, scaled: bool) -> list[Task]:
        rhs = self.free.view(self.rhs)
        scale = partial(self.block.xp.divide, rhs, self.free.view(self.diagonal), rhs)
        return [partial(self._gather, residual, self.rhs), scale]

    def prolonging(self, correction: Array, x: Array, add: bool, kind: Array | None, partition: float) -> list[Task]:
        return [partial(self.block.xp.copyto, self.fine.block.view(x), self.block.view(correction)[self._mine])]


def dense_inverse(level: Level, singular: bool = False) -> tuple[Array, Array]:
    """The free nodes of a small level, and the transposed inverse of its row-scaled operator.

    If `singular`, the constants are its null space, and the inverse leaves them out.
    """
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
    diagonal = np.diag(matrix)
    inverse = np.linalg.inv(matrix / diagonal[:, None] + singular * diagonal / diagonal.sum())
    return block.nodes(), backend.asarray(np.ascontiguousarray(inverse.T))
