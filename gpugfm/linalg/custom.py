"""A user's own preconditioner, made from the assembled matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array
from ..errors import InputError, SolverError, brief
from .assembled import Numbering
from .network import Network
from .operator import Operator
from .vectors import Vectors

KEY = "solver.preconditioner"


def require_one_rank(ranks: int) -> None:
    if ranks > 1:
        raise InputError(
            f"{KEY}: a function needs the whole matrix, which no rank holds under MPI. "
            "Run on one process, or name a built-in preconditioner."
        )


def _call(function: Callable[[Any], Any], argument: Any, what: str) -> Any:
    try:
        return function(argument)
    except Exception as error:
        raise SolverError(f"{KEY}: raised {type(error).__name__} {what}: {error}") from error


class Custom:
    dtype: type = np.float64

    def __init__(self, vectors: Vectors, make: Callable[[Any], Any], shift: Array | None) -> None:
        """`shift` is added to the diagonal of a matrix that is singular."""
        self.vectors, self._make, self._shift, self._numbering = vectors, make, shift, Numbering(vectors.block)

    def update(self, operator: Operator | Network) -> None:
        free, triplets = operator.free, operator.triplets(scaled=True)
        self._nodes = nodes = free.nodes()
        self._places = self._numbering.of(nodes)
        if self._shift is not None:
            pairs = zip(triplets, (nodes, nodes, self._shift[nodes]), strict=True)
            triplets = tuple(free.xp.concatenate(pair) for pair in pairs)
        made = _call(self._make, self._numbering.matrix(free, *triplets), "when given the matrix")
        self._inverse = getattr(made, "matvec", made)
        if not callable(self._inverse):
            raise InputError(f"{KEY}: must return a function or a LinearOperator, and returned {brief(made)}.")

    def __call__(self, factor: float | Array, v: Array, out: Array) -> None:
        xp, size = self.vectors.xp, self._numbering.size
        self.vectors.blend(out, factor, v)
        whole = xp.zeros(size)
        whole[self._places] = out[self._nodes]
        if not (xp.isfinite(whole).all() and whole.any()):
            return  # GMRES deals with a residual that is zero or not finite, and neither is this function's fault
        found = _call(self._inverse, whole, "when applied")
        if getattr(found, "shape", None) not in ((size,), (size, 1)) or found.dtype.kind != "f":
            got = f"shape {found.shape} of {found.dtype}" if hasattr(found, "dtype") else brief(found)
            raise SolverError(f"{KEY}: must give a real array of shape ({size},), and gave {got}.")
        found = xp.asarray(found).ravel()[self._places]
        if not xp.isfinite(found).all():
            raise SolverError(f"{KEY}: gave a value that is not finite (NaN or infinity).")
        if not found.any():
            raise SolverError(f"{KEY}: gave zero for a residual that is not zero.")
        out[self._nodes] = found
