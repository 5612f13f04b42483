"""The matrix as a stencil plus its cut rows, with every row scaled to a unit diagonal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.base import Task
from ..backends.block import Block
from ..errors import BackendError

PRODUCT, RELAX, WEIGHTED_RESIDUAL = range(3)  # the modes of kernels/linalg/stencil.cu


@dataclass
class CutRows:
    nodes: Array
    columns: Array  # offsets from the node
    entries: Array  # as kernels/diffusion/rows.cu stores them
    scale: Array  # what each row was divided by
    reach: int  # how many cells a row spans

    @cached_property
    def single_entries(self) -> Array:
        return self.entries.astype(np.float32)


@dataclass
class Operator:
    """mass u - div(mu grad u) on the nodes that `free` covers, which leave out Dirichlet walls.

    `mu` and `mass` are pairs of numbers, inside and outside, or both are fields.
    """

    free: Block
    box: Block  # whose launches cover the cut nodes
    kind: Array
    mu: Array
    mass: Array
    cut: CutRows

    @property
    def uniform(self) -> bool:
        return isinstance(self.mu, tuple)

    def phase_diagonals(self) -> list[float]:
        bend = sum(2 / h**2 for h in self.free.spacing)
        return [mass + mu * bend for mu, mass in zip(self.mu, self.mass, strict=True)]

    def tasks(
        self,
        x: Array,
        out: Array,
        mode: int = PRODUCT,
        rhs: Array = None,
        gain: Array = None,
        keep: float = 0.0,
        weight: float = 1.0,
    ) -> list[Task]:
        free, rest = self.free, (x, rhs, gain, keep, weight, out)
        if self.uniform:
            excess = [mass / diagonal for mass, diagonal in zip(self.mass, self.phase_diagonals(), strict=True)]
            stencil = free.bind("uniform_stencil", self.box, self.kind, *excess, *rest, MODE=mode)
        else:
            stencil = free.bind("varied_stencil", self.mu, self.mass, *rest, MODE=mode)
        return [*free.halo_tasks(x, self.cut.reach), stencil, self._cut_rows(mode, *rest)]

    def _cut_rows(self, mode: int, *rest: Any) -> Task:
        cut = self.cut
        entries = cut.entries if rest[-1].dtype == np.float64 else cut.single_entries
        return self.free.bind(
            "apply_rows", len(cut.nodes), cut.nodes, len(cut.columns), cut.columns, entries, *rest, MODE=mode
        )

    def relax_cut_rows(self, x: Array, rhs: Array, spare: Array, sweeps: int) -> None:
        """Jacobi sweeps over the cut rows alone."""
        free, cut = self.free, self.cut
        sweep = self._cut_rows(RELAX, x, rhs, None, 1.0, 1.0, spare)
        accept = free.bind("copy_values", len(cut.nodes), cut.nodes, spare, x)
        for task in [*free.halo_tasks(x, cut.reach), sweep, accept] * sweeps:
            task()

    def apply(self, *arguments: Any) -> None:
        for task in self.tasks(*arguments):
            task()

    def at(self, coefficient: Array, nodes: Array) -> Array:
        """`mu` or `mass` on a list of nodes."""
        if self.uniform:
            return self.free.xp.where(self.kind[nodes] & 1, coefficient[1], coefficient[0])
        return coefficient[nodes]

    def triplets(self, scaled: bool) -> tuple[Array, Array, Array]:
        """Rows, columns and values, by the block's flat indices. Repeated entries add up."""
        free, cut, xp = self.free, self.cut, self.free.xp
        nodes = free.nodes()
        nodes = nodes[self.kind[nodes] & 2 == 0]
        position, mu = free.position(nodes), self.at(self.mu, nodes)
        columns, values = [], []
        for a, (stride, h) in enumerate(zip(free.strides, free.spacing, strict=True)):
            for way, wall in ((-1, free.low[a]), (1, free.high[a])):
                columns.append(nodes + xp.where(position[a] == wall, -way, way) * stride)
                values.append(-(mu + self.at(self.mu, columns[-1])) / (2 * h * h))
        regular = xp.stack([self.at(self.mass, nodes) - sum(values), *values])
        entries = cut.entries.copy()
        entries[0] -= cut.entries[1:].sum(axis=0)
        if scaled:
            regular = regular / regular[0]
        else:
            entries *= cut.scale
        used = (cut.columns != 0) & (entries != 0)
        used[0] = True
        return (
            xp.concatenate([xp.tile(nodes, len(regular)), xp.broadcast_to(cut.nodes, used.shape)[used]]),
            xp.concatenate([nodes, *columns, (cut.nodes + cut.columns)[used]]),
            xp.concatenate([regular.ravel(), entries[used]]),
        )


def compress(block: Block, rows: Array, columns: Array, values: Array, size: int) -> Array:
    """A CSR matrix of the backend's, with sorted rows and no repeated entries."""
    if len(values) >= 2**31 and block.backend.on_device:
        raise BackendError("The whole matrix has too many entries for CuPy's 32-bit indices. Use multigrid.")
    index = np.int32 if len(values) < 2**31 else np.int64
    matrix = block.backend.sparse.coo_matrix((values, (rows.astype(index), columns.astype(index))), shape=(size, size))
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    return matrix
