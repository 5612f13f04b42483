"""GMRES with its preconditioner, which is set up again only when the matrix changes."""

from collections.abc import Callable, Sequence
from typing import Any

from ..backends import Block
from .aggregation import Aggregation
from .gmres import Gmres, Krylov
from .multigrid import Multigrid
from .network import Network
from .operator import Operator, Preconditioner
from .simple import Identity, Ilu, Jacobi
from .vectors import Vectors


class LinearSolver:
    def __init__(self, block: Block, settings: Gmres, fixed: Sequence[bool], dtype: type) -> None:
        """`fixed` flags the Dirichlet walls, and `dtype` is multigrid's precision."""
        self.vectors = Vectors(block)
        self.krylov = Krylov(self.vectors, settings)
        kinds: dict[str, Callable[[Vectors], Preconditioner]] = {"ilu": Ilu, "jacobi": Jacobi, "none": Identity}
        stencil = kinds | {"multigrid": lambda vectors: Multigrid(vectors, fixed, dtype)}
        network: dict[str, Any] = kinds | {"multigrid": Aggregation, "jacobi": Identity}
        self._makers = {Operator: stencil[settings.preconditioner], Network: network[settings.preconditioner]}
        self._prepared: Operator | Network | None = None

    def preconditioner(self, operator: Operator | Network) -> Preconditioner:
        if type(self._prepared) is not type(operator):
            self._preconditioner = self._makers[type(operator)](self.vectors)
            self.krylov.release()
        if self._prepared is not operator:
            self._preconditioner.update(operator)
            self._prepared = operator
        return self._preconditioner
