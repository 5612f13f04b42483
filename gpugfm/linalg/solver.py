"""GMRES with its preconditioner, which is set up again only when the matrix changes."""

from collections.abc import Callable, Sequence

from ..backends import Block
from .gmres import Gmres, Krylov
from .multigrid import Multigrid
from .operator import Operator, Preconditioner
from .simple import Identity, Ilu, Jacobi
from .vectors import Vectors


class LinearSolver:
    def __init__(self, block: Block, settings: Gmres, fixed: Sequence[bool], dtype: type) -> None:
        """`fixed` flags the Dirichlet walls, and `dtype` is multigrid's precision."""
        self.vectors = Vectors(block)
        self.krylov = Krylov(self.vectors, settings)
        kinds: dict[str, Callable[[Vectors], Preconditioner]] = {"ilu": Ilu, "jacobi": Jacobi, "none": Identity}
        kinds["multigrid"] = lambda vectors: Multigrid(vectors, fixed, dtype)
        self._preconditioner = kinds[settings.preconditioner](self.vectors)
        self._prepared: Operator | None = None

    def preconditioner(self, operator: Operator) -> Preconditioner:
        if self._prepared is not operator:
            self._preconditioner.update(operator)
            self._prepared = operator
        return self._preconditioner
