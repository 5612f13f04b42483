"""Restarted, flexible GMRES, preconditioned on the right."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Array
from ..errors import InputError, choose
from ..model import flag, positive, whole
from .operator import Preconditioner
from .vectors import Vectors

PRECONDITIONERS = ("multigrid", "ilu", "jacobi", "none")
ROUNDING = 1e-15  # a residual this far below the solution is rounding error
FEW = 8  # this many vectors stay orthogonal with one pass of Gram-Schmidt,
DRIFT = 1e-6  # while the residual has fallen by no more than this: the loss is about rounding over its square
STALLED = 0.999  # a restart cycle that leaves this much of the residual has gained nothing
Apply = Callable[[Array, Array], None]  # reads the first, and writes the second


@dataclass(frozen=True)
class Gmres:
    """How the linear systems are solved.

    `rtol` is the reduction of the row-scaled residual from the solve's first guess. With None
    it is chosen to leave the discretisation's error unchanged. `preconditioner` is a name, or a
    function that takes the row-scaled CSR matrix and returns a function or a LinearOperator that
    applies its approximate inverse. `assembled=True` multiplies by CSR in place of the stencil.
    """

    rtol: float | None = None
    preconditioner: str | Callable[[Any], Any] = "multigrid"
    restart: int = 30
    max_iterations: int = 5000
    assembled: bool = False

    def __post_init__(self) -> None:
        if self.rtol is not None:
            object.__setattr__(self, "rtol", positive("solver.rtol", self.rtol))
            if self.rtol >= 1:
                raise InputError(f"solver.rtol: must be less than 1, got {self.rtol:g}.")
        if not callable(self.preconditioner):
            choose("solver.preconditioner", self.preconditioner, PRECONDITIONERS)
        object.__setattr__(self, "assembled", flag("solver.assembled", self.assembled))
        for name in ("restart", "max_iterations"):
            object.__setattr__(self, name, whole(f"solver.{name}", getattr(self, name), 1))


class NotFinite(Exception):
    pass


class NotConverged(Exception):
    pass


class Krylov:
    """The solver with its vectors, which are made as they are first needed and then reused."""

    def __init__(self, vectors: Vectors, settings: Gmres) -> None:
        self.vectors, self.settings, self.block = vectors, settings, vectors.block
        self.watch: Callable[[float], None] = lambda left: None  # is told the residual left, at each restart
        self.residuals: list[float] = []  # of the last solve, over that of its first guess
        self.release()

    def release(self) -> None:
        self._own: list[Array] = []
        self._directions: list[Array] = []
        self.lend([])

    def lend(self, fields: list[Array]) -> None:
        """Fields to use before any of its own, which are zero in the halo and on Dirichlet walls."""
        self._lent = fields

    def basis(self, j: int) -> Array:
        """The first is the residual. They are not normalised."""
        while len(self._lent) + len(self._own) <= j:
            self._own.append(self.vectors.zeros())
        return [*self._lent, *self._own][j]

    def solve(
        self,
        product: Apply,
        residual: Apply,
        inverse: Preconditioner,
        x: Array,
        rtol: float,
        tighten: Any = None,
        floor: Callable[[], float] = float,
    ) -> int:
        """Improves x in place until its true residual is small enough. Returns the iterations taken.

        `tighten(x, z)(factor)` may give a smaller rtol, where factor * z is the preconditioner's estimate of x's error.
        `floor` gives the size of the terms that cancel in the right side, whose rounding error is left unsolved.
        """
        backend, vectors, r = self.block.backend, self.vectors, self.basis(0)
        self._product, self._inverse, self.residuals = product, inverse, [1.0]
        iterations, first, before, size = 0, math.inf, math.inf, vectors.dots(x, [x])
        while True:
            residual(x, r)
            square, tighter = vectors.dots(r, [r]), None
            if tighten and iterations == 0:  # before the norm is known, so that both come in one wait
                self._precondition(0, square.array)
                tighter = tighten(x, self._directions[0])
            norm, scale = (math.sqrt(one.read()[0]) for one in (square, size))
            scale += floor()
            if not math.isfinite(norm + scale):
                raise NotFinite
            first = norm if iterations == 0 else first
            target = max(rtol * first, ROUNDING * scale)
            self.residuals[-1] = norm / first if first else 1.0  # the true residual replaces the recurrence's
            self.watch(norm / (first or 1.0))
            stalled = norm > STALLED * before
            if norm <= target or (stalled and norm <= 100 * ROUNDING * scale):
                return iterations
            if iterations >= self.settings.max_iterations or (stalled and norm >= before):
                raise NotConverged(f"after {iterations} iterations the residual was {norm / first:.1e}, not {rtol:.1e}")
            if tighter:
                rtol = min(rtol, tighter(norm))
                target = max(rtol * first, ROUNDING * scale)
            else:
                self._precondition(0, 1 / norm)
            most = min(self.settings.restart, self.settings.max_iterations - iterations)
            factors, left = self._cycle(norm, target, most, bool(tighten))
            self.residuals += [one / first for one in left]
            vectors.combine(x, backend.asarray(factors), self._directions[: len(factors)])
            iterations, before = iterations + len(factors), norm
            # So far above rounding, and after so few steps, the recurrence's residual is the true one.
            if len(factors) <= FEW and left[-1] <= 0.99 * target and target > max(DRIFT * norm, 1e3 * ROUNDING * scale):
                return iterations
            size = vectors.combined_square()

    def _precondition(self, j: int, factor: float | Array) -> None:
        """Makes the j-th direction from the j-th basis vector."""
        if j == len(self._directions):
            self._directions.append(self.vectors.zeros(self._inverse.dtype))
        self._inverse(factor, self.basis(j), self._directions[j])

    def _cycle(self, norm: float, target: float, most: int, early_restart: bool) -> tuple[Any, list[float]]:
        """Arnoldi's process with Givens rotations. It waits for the device once per iteration.

        The first direction is given. Returns the factors of the directions, and each iteration's residual.
        If `early_restart`, it ends early while each iteration gains a digit, since a restart then only saves memory.
        """
        backend, vectors, basis = self.block.backend, self.vectors, [self.basis(0)]
        norms, remainder, left = [norm], [norm], []
        columns: list[list[float]] = []
        rotations: list[tuple[float, float]] = []
        for j in range(most):
            if j:
                self._precondition(j, 1 / norms[j])
            basis.append(w := self.basis(j + 1))
            self._product(self._directions[j], w)
            # Classical Gram-Schmidt loses orthogonality as the residual falls; a second pass restores it.
            overlaps, weights = [], backend.asarray(-1 / np.square(norms))
            for _ in range(2 if abs(remainder[j]) < DRIFT * norm or j >= FEW else 1):
                overlaps.append(vectors.dots(w, basis[: j + 1]))
                vectors.combine(w, overlaps[-1].array * weights, basis[: j + 1])
            square = vectors.combined_square().read()
            found = np.append(sum(overlap.read() for overlap in overlaps), square)
            if not np.isfinite(found).all():
                raise NotFinite
            norms.append(math.sqrt(found[-1]))
            column = (found[:-1] / norms[:-1]).tolist()
            for i, (c, s) in enumerate(rotations):
                column[i], column[i + 1] = c * column[i] + s * column[i + 1], c * column[i + 1] - s * column[i]
            length = math.hypot(column[j], norms[-1])
            if length == 0:
                raise NotConverged("the matrix is singular")
            rotations.append((column[j] / length, norms[-1] / length))
            columns.append([*column[:j], length])
            remainder[j:] = rotations[j][0] * remainder[j], -rotations[j][1] * remainder[j]
            left.append(abs(remainder[-1]))
            if left[-1] <= target or (early_restart and j == 2 and left[-1] <= 1e-3 * norm):
                break
        factors = np.array(remainder[:-1])
        for j in reversed(range(len(columns))):
            factors[j] /= columns[j][j]
            factors[:j] -= factors[j] * np.array(columns[j][:j])
        return factors, left
