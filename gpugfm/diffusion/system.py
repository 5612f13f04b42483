"""Assembles and solves an equation's linear system, with every row scaled to a unit diagonal."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item
from ..linalg.network import Network
from ..linalg.operator import Operator, compress
from ..model import names_time
from .closure import Closure
from .equation import Equation
from .network import NetworkClosure
from .network_rows import NetworkRows
from .stencil_rows import StencilRows
from .tolerance import ONE_LEVEL_RTOL, STEADY_RTOL, StepTolerance, network_tolerance

CUT_SWEEPS = 4  # on a step's first guess. By trial: with them, most steps take one iteration


def _clear(b: Block, i: Item, nodes: Array, field: Array) -> None:
    field[nodes[i]] = 0.0


class System:
    operator: Operator | Network

    def __init__(self, equation: Equation, steady: bool = False) -> None:
        self.equation, self.block, self.interface = equation, equation.geometry.block, equation.geometry.interface
        self._made_for: tuple[Closure, float] | None = None
        self._rows: Any = None
        self._varies = names_time([*equation.rho.fields, *equation.decay.fields])
        settings = equation.settings
        in_time = equation.law.loosest_rtol if settings.preconditioner == "multigrid" else ONE_LEVEL_RTOL
        self.rtol = settings.rtol or (STEADY_RTOL if steady else in_time)
        self._tolerance = None if settings.rtol or steady else StepTolerance(self.interface)

    def assemble(self, closure: Closure, time: float, rate: float, rates: Array | None = None) -> None:
        """The matrix for a time derivative of `rate` * u, or of `rates` * u where they differ by node."""
        if self._made_for == (closure, rate) and rates is None and not self._varies:
            return
        kind = NetworkRows if isinstance(closure, NetworkClosure) else StencilRows
        rows: Any = self._rows if isinstance(self._rows, kind) else kind(self.equation)
        self._made_for = None
        rows.assemble(closure, time, rate, rates)
        self._rows, self._closure, self.operator = rows, closure, rows.operator
        self._made_for = (closure, rate) if rates is None else None

    def right_side(self, time: float, k: int, offsets: Array, rhs: Array) -> None:
        """Turns a component's history, in `rhs`, into the scaled right side."""
        self._rows.right_side(time, k, offsets, rhs)

    def unit_source(self) -> Array:
        """The scaled right side of a source of 1."""
        return self._rows.unit_source()

    def solve(self, rhs: Array, x: Array) -> int:
        """Improves the guess in x, whose Dirichlet walls hold their values. Returns the iterations."""
        operator, solver, scale = self.operator, self.equation.solver, self._rows.u_per_unknown
        tighten = partial(self._tolerance, self._closure.contrast) if self._tolerance else None
        residual, preconditioner = partial(operator.apply, rhs=rhs), solver.preconditioner(operator)
        solver.krylov.lend([self._cleared(row) for row in self.block.pool.idle_rows()[:3]])
        if tighten and isinstance(operator, Operator):
            # The guess is roughest on the cut rows, whose residual would hide the smooth error.
            operator.relax_cut_rows(x, rhs, solver.krylov.basis(0), CUT_SWEEPS)
        rtol = self.rtol
        if isinstance(operator, Network) and not (tighten or self.equation.settings.rtol):
            rtol = network_tolerance(self._closure.contrast)
        if scale is not None:
            x /= scale
        iterations = solver.krylov.solve(operator.apply, residual, preconditioner, x, rtol, tighten)
        if scale is not None:
            x *= scale
        return iterations

    def _cleared(self, field: Array) -> Array:
        self.block.clear_halo(field)
        for wall in self.equation.fixed_nodes:
            self.block.each(_clear, len(wall.wall.nodes), wall.wall.nodes, field)
        return field

    def abandon(self) -> None:
        """The next solve starts afresh. The matrix stays as it is, even if the interface then goes back."""
        vars(self.equation).pop("solver", None)
        operator = getattr(self, "operator", None)
        if isinstance(operator, Operator) and self._closure.version == self.interface.version:
            operator.kind = operator.kind.copy()

    def matrix(self) -> object:
        """As CSR, unscaled, over the user's numbering. A periodic axis's last node equals its first.

        A Dirichlet node's row is the identity. Under MPI each rank fills its own rows.
        """
        block, shape, xp = self.block, self.equation.geometry.grid.shape, self.block.xp

        def number(nodes: Array, wrap: bool = True) -> Array:
            index = block.position(nodes).astype(np.int64) + block.column("first")
            parts = (i % axis.nodes if wrap else i for i, axis in zip(index, block.axes, strict=True))
            return xp.asarray(sum(i * math.prod(shape[a + 1 :]) for a, i in enumerate(parts)))

        rows, columns, values = self.operator.triplets(scaled=False)
        if self._rows.u_per_unknown is not None:
            values = values / self._rows.u_per_unknown[columns]
        nodes = block.nodes(block.with_repeats)
        nodes = nodes[~self.equation.free.covers(nodes)]
        own, image = number(nodes, wrap=False), number(nodes)
        repeated = xp.flatnonzero(own != image)
        rows = xp.concatenate([number(rows), own, own[repeated]])
        columns = xp.concatenate([number(columns), own, image[repeated]])
        values = xp.concatenate([values, xp.ones(len(own)), xp.full(len(repeated), -1.0, dtype=np.float64)])
        return compress(block, rows, columns, values, math.prod(shape))
