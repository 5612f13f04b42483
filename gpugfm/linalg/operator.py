"""The matrix as a stencil plus its cut rows, with every row scaled to a unit diagonal."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from ..backends import Array, Block, ByAxis, ByPhase, Sweep, Task
from ..backends.items import Item, Reduced, arm_girth
from ..errors import BackendError
from .levels import PRODUCT, RELAX, Level

Coefficient: TypeAlias = tuple[float, ...] | Array  # a number inside and one outside, or a field


def coefficient_at(block: Block, kind: Array, coefficient: Coefficient, nodes: Array) -> Array:
    if isinstance(coefficient, tuple):
        return block.xp.where(kind[nodes] & 1, coefficient[1], coefficient[0])
    return coefficient[nodes]


def _ratio(b: Block, node: Item, mu: Array, mass: Array) -> Reduced:
    return [], [mu[node] / mass[node]]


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


class Coarsening(NamedTuple):
    """What multigrid must know of the symmetric operator on its finest level."""

    partition: float  # inside, its unknown is u over this
    changed: Any  # the range of global indices per axis beyond which the level is as it was


@dataclass
class Operator:
    """mass u - div(mu grad u) on the nodes that `free` covers, which leave out Dirichlet walls."""

    free: Block
    box: Block  # whose launches cover the cut nodes
    kind: Array
    mu: Coefficient
    mass: Coefficient
    cut: CutRows
    coarse_operator: Callable[["Operator", Level], Coarsening]  # fills multigrid's finest level

    @cached_property
    def phase_diagonals(self) -> list[float]:
        """Inside and outside, where the coefficients are numbers."""
        laplacian = sum(2 / h**2 for h in self.free.spacing)
        return [mass + mu * laplacian for mu, mass in zip(self.mu, self.mass, strict=True)]

    @cached_property
    def diffusivity(self) -> float:
        """The greatest mu / mass."""
        if isinstance(self.mu, tuple):
            return max(a / b if b else np.inf for a, b in zip(self.mu, self.mass, strict=True))
        return float(self.free.reduce(_ratio, None, self.mu, self.mass).maxima[0])

    def tasks(self, sweep: Sweep, mode: int, turn: int = 0) -> list[Task]:
        free = self.free
        if isinstance(self.mu, tuple):
            excesses = ByPhase(self.mass[0] / self.phase_diagonals[0], self.mass[1] / self.phase_diagonals[1])
            shares = ByAxis(*(1 / h**2 / sum(2 / other**2 for other in free.spacing) for h in free.spacing))
            stencil = free.bind(
                "uniform_stencil",
                box=self.box,
                kind=self.kind,
                excesses=excesses,
                shares=shares,
                sweep=sweep,
                MODE=mode,
            )
        else:
            stencil = free.bind("varied_stencil", mu=self.mu, mass=self.mass, sweep=sweep, MODE=mode)
        return [*free.halo_tasks(sweep.x, self.cut.reach), stencil, self._cut_rows(sweep, mode)]

    def _cut_rows(self, sweep: Sweep, mode: int) -> Task:
        cut, rows = self.cut, self.cut.entries if sweep.out.dtype == np.float64 else self.cut.single_entries
        table = {"count": len(cut.nodes), "nodes": cut.nodes, "width": len(rows), "columns": cut.columns}
        return self.free.bind("apply_rows", **table, rows=rows, sweep=sweep, MODE=mode)

    def relax_cut_rows(self, x: Array, rhs: Array, relaxed: Array, sweeps: int) -> None:
        """Jacobi sweeps over the cut rows alone, by way of those rows of `relaxed`."""
        free, cut = self.free, self.cut
        sweep = self._cut_rows(Sweep(x, relaxed, rhs, keep=1.0), RELAX)
        accept = free.bind("copy_values", count=len(cut.nodes), nodes=cut.nodes, source=relaxed, field=x)
        halo = free.halo_tasks(x, cut.reach)  # other ranks' rows keep their first values, which spares messages
        for task in [*halo, sweep, accept] * sweeps if free.comm.size == 1 else halo + [sweep, accept] * sweeps:
            task()

    def apply(self, x: Array, out: Array, rhs: Array | None = None) -> None:
        """out = A x or, given a right side, the residual."""
        for task in self.tasks(Sweep(x, out, rhs), PRODUCT if rhs is None else RELAX):
            task()

    def triplets(self, scaled: bool) -> tuple[Array, Array, Array]:
        """Rows, columns and values, by the block's flat indices. Repeated entries add up."""
        free, cut, xp = self.free, self.cut, self.free.xp
        nodes = free.nodes()
        nodes = nodes[self.kind[nodes] & 2 == 0]
        at = partial(coefficient_at, free, self.kind)
        position, mu = free.position(nodes), at(self.mu, nodes)
        columns, values = [], []
        for a, (stride, h) in enumerate(zip(free.strides, free.spacing, strict=True)):
            for way, wall in ((-1, free.low[a]), (1, free.high[a])):
                columns.append(nodes + xp.where(position[a] == wall, -way, way) * stride)
                values.append(
                    -(mu + at(self.mu, columns[-1])) / (2 * h * h) * arm_girth(free, 2 * a + (way > 0), position[0])
                )
        regular = xp.stack([at(self.mass, nodes) - sum(values), *values])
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


class Preconditioner(Protocol):
    dtype: type

    def update(self, operator: Any) -> None:
        """Sets up for a new matrix, an `Operator` or a `Network`."""

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        """out = an approximate inverse applied to factor * v, with a factor as `Vectors.blend` takes it."""


def compress(block: Block, rows: Array, columns: Array, values: Array, size: int) -> Any:
    """A CSR matrix of the backend's, with sorted rows and no repeated entries."""
    if len(values) >= 2**31 and block.backend.on_device:
        raise BackendError("The whole matrix has too many entries for CuPy's 32-bit indices. Use multigrid.")
    index = np.int32 if len(values) < 2**31 else np.int64
    sparse = importlib.import_module(block.backend.sparse)
    matrix = sparse.coo_matrix((values, (rows.astype(index), columns.astype(index))), shape=(size, size)).tocsr()
    matrix.sum_duplicates()
    return matrix
