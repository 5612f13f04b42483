"""Restarted, flexible GMRES, preconditioned on the right."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Array
from ..errors import InputError, choose
from ..model import positive, whole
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
    it is chosen to leave the discretisation's error unchanged.
    """

    rtol: float | None = None
    preconditioner: str = "multigrid"
    restart: int = 30
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        if self.rtol is not None:
            object.__setattr__(self, "rtol", positive("solver.rtol", self.rtol))
            if self.rtol >= 1:
                raise InputError(f"solver.rtol: must be less than 1, got {self.rtol:g}.")
        choose("solver.preconditioner", self.preconditioner, PRECONDITIONERS)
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
        self.residual = self.block.zeros()
        self.watch: Callable[[float], None] = lambda left: None  # is told the residual left, at each restart
        self.release()

    def release(self) -> None:
        self._basis = [self.residual]  # not normalised, and zero in the halo
        self._directions: list[Array] = []

    def solve(
        self, product: Apply, residual: Apply, inverse: Preconditioner, x: Array, rtol: float, tighten: Any = None
    ) -> int:
        """Improves x in place until its true residual is small enough. Returns the iterations taken.

        `tighten(x, factor, z)` may give a smaller rtol, where factor * z is the preconditioner's estimate of x's error.
        """
        xp, vectors, r = self.block.xp, self.vectors, self.residual
        self._product, self._inverse = product, inverse
        iterations, first, before, size = 0, math.inf, math.inf, vectors.dots(x, [x])
        while True:
            residual(x, r)
            squares = xp.concatenate([vectors.dots(r, [r]), size])
            norm, scale = np.sqrt(self.block.backend.to_host(squares)).tolist()
            if not math.isfinite(norm + scale):
                raise NotFinite
            first = norm if iterations == 0 else first
            target = max(rtol * first, ROUNDING * scale)
            self.watch(norm / (first or 1.0))
            stalled = norm > STALLED * before
            if norm <= target or (stalled and norm <= 100 * ROUNDING * scale):
                return iterations
            if iterations >= self.settings.max_iterations or (stalled and norm >= before):
                raise NotConverged(f"after {iterations} iterations the residual was {norm / first:.1e}, not {rtol:.1e}")
            self._precondition(0, norm)
            if tighten and iterations == 0:
                rtol = min(rtol, tighten(x, norm, self._directions[0]))
                target = max(rtol * first, ROUNDING * scale)
            most = min(self.settings.restart, self.settings.max_iterations - iterations)
            factors, left = self._cycle(squares[:1], norm, target, most, bool(tighten))
            size = vectors.combine(x, self.block.backend.asarray(factors), self._directions[: len(factors)])
            iterations, before = iterations + len(factors), norm
            # So far above rounding, and after so few steps, the recurrence's residual is the true one.
            if len(factors) <= FEW and left <= 0.99 * target and target > max(DRIFT * norm, 1e3 * ROUNDING * scale):
                return iterations

    def _precondition(self, j: int, norm: float) -> None:
        """Makes the j-th direction from the j-th basis vector."""
        if j == len(self._directions):
            self._basis.append(self.block.zeros())
            self._directions.append(self.block.zeros(dtype=self._inverse.dtype))
        self._inverse(1 / norm, self._basis[j], self._directions[j])

    def _cycle(self, squares: Array, norm: float, target: float, most: int, early_restart: bool) -> tuple[Any, float]:
        """Arnoldi's process with Givens rotations. It waits for the device once per iteration.

        The first direction is given. Returns the factors of the directions, and the residual that they leave.
        If `early_restart`, it ends early while each iteration gains a digit, since a restart then only saves memory.
        """
        xp, vectors, basis = self.block.xp, self.vectors, self._basis
        norms, remainder = [norm], [norm]
        columns: list[list[float]] = []
        rotations: list[tuple[float, float]] = []
        for j in range(most):
            if j:
                self._precondition(j, norms[j])
            w = basis[j + 1]
            self._product(self._directions[j], w)
            # Classical Gram-Schmidt loses orthogonality as the residual falls; a second pass restores it.
            overlap: Any = 0
            for _ in range(2 if abs(remainder[j]) < DRIFT * norm or j >= FEW else 1):
                dots = vectors.dots(w, basis[: j + 1])
                square = vectors.combine(w, -dots / squares, basis[: j + 1])
                overlap = overlap + dots
            squares = xp.concatenate([squares, square])
            found = self.block.backend.to_host(xp.concatenate([overlap, square]))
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
            if abs(remainder[-1]) <= target or (early_restart and j == 2 and abs(remainder[-1]) <= 1e-3 * norm):
                break
        factors = np.array(remainder[:-1])
        for j in reversed(range(len(columns))):
            factors[j] /= columns[j][j]
            factors[:j] -= factors[j] * np.array(columns[j][:j])
        return factors, abs(remainder[-1])
