"""GMRES with its preconditioner, which is set up again only when the matrix changes."""

from collections.abc import Callable, Sequence
from typing import Any

from ..backends import Array, Block
from .aggregation import Aggregation
from .assembled import Assembled
from .custom import Custom, require_one_rank
from .gmres import Gmres, Krylov
from .multigrid import Multigrid
from .network import Network
from .operator import Operator, Preconditioner
from .simple import Identity, Ilu, Jacobi
from .vectors import Vectors


class LinearSolver:
    def __init__(self, block: Block, settings: Gmres, fixed: Sequence[bool], dtype: type) -> None:
        """`fixed` flags the Dirichlet walls, and `dtype` is multigrid's precision."""
        if callable(settings.preconditioner):
            require_one_rank(block.comm.size)
        self.settings, self._fixed, self._dtype = settings, fixed, dtype
        self.vectors = Vectors(block)
        self.krylov = Krylov(self.vectors, settings)
        self.shift: Array | None = None  # of a singular matrix's diagonal, for a user's preconditioner
        self._kind: type | None = None
        self._prepared: Operator | Network | None = None

    def _make(self, network: bool) -> Preconditioner:
        chosen = self.settings.preconditioner
        if callable(chosen):
            return Custom(self.vectors, chosen, self.shift)
        if chosen == "multigrid":
            return Aggregation(self.vectors) if network else Multigrid(self.vectors, self._fixed, self._dtype)
        kinds: dict[str, Any] = {"ilu": Ilu, "jacobi": Identity if network else Jacobi, "none": Identity}
        return kinds[chosen](self.vectors)

    def forget(self) -> None:
        """After the last operator has changed in place."""
        self._prepared = None

    def prepare(
        self, operator: Operator | Network, ready: Preconditioner | None = None
    ) -> tuple[Callable[..., None], Preconditioner]:
        """The product, as the operator's `apply`, and the preconditioner, of which the caller may have one `ready`."""
        if self._kind is not type(operator):
            self._preconditioner, self._kind = ready or self._make(isinstance(operator, Network)), type(operator)
            self.krylov.release()
        if self._prepared is not operator:
            self._prepared = self._assembled = None
            if not ready:
                self._preconditioner.update(operator)
            self._assembled = Assembled(operator) if self.settings.assembled else None
            self._prepared = operator
        return (self._assembled or operator).apply, self._preconditioner
