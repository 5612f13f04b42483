"""Assembles and solves an equation's linear system, with every row scaled to a unit diagonal."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from ..backends import Array, Block
from ..backends.items import Item
from ..errors import InputError
from ..linalg.assembled import Numbering
from ..linalg.gmres import Gmres
from ..linalg.network import Network
from ..linalg.operator import Operator
from ..model import names_time, read_u
from .closure import Closure
from .equation import Equation
from .network import NetworkClosure
from .network_rows import NetworkRows
from .stencil_rows import StencilRows
from .tolerance import ONE_LEVEL_RTOL, STEADY_RTOL, StepTolerance, network_tolerance

CUT_SWEEPS = 4  # on a step's first guess. By trial: with them, most steps take one iteration
MOST_KEPT_NODES = 3e6  # beyond this, a run at the default settings spares the two fields of `linear_system`


@dataclasses.dataclass(frozen=True)
class Timed(Gmres):
    """Settings for a study: after each solve, `report` gets the system and the seconds of set-up and of solving."""

    report: Callable[["System", float, float], None] = lambda *_: None


def keeps_system(settings: Gmres, nodes: int) -> bool:
    return nodes <= MOST_KEPT_NODES or settings != Gmres()


def _clear(b: Block, i: Item, nodes: Array, field: Array) -> None:
    field[nodes[i]] = 0.0


class System:
    operator: Operator | Network

    def __init__(self, equation: Equation, steady: bool = False) -> None:
        self.equation, self.block, self.interface = equation, equation.geometry.block, equation.geometry.interface
        self._made_for: tuple[Closure, float] | None = None
        self._rows: Any = None
        in_mass = [*equation.rho.fields, *equation.decay.fields, *equation.sources[0].derivative(equation.first).fields]
        self._varies = names_time(in_mass) or read_u(in_mass)
        settings = equation.settings
        in_time = equation.law.loosest_rtol if settings.preconditioner == "multigrid" else ONE_LEVEL_RTOL
        self.rtol = settings.rtol or (STEADY_RTOL if steady else in_time)
        self._tolerance = None if settings.rtol or steady else StepTolerance(self.interface)
        keeps = keeps_system(settings, math.prod(equation.geometry.grid.shape))
        self._kept = self.block.zeros(2 * equation.components) if keeps else None  # right sides and first guesses
        self._solved: set[int] = set()

    def assemble(self, closure: Closure, time: float, rate: float, rates: Array | None = None) -> None:
        """The matrix for a time derivative of `rate` * u, or of `rates` * u where they differ by node."""
        self._solved.clear()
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

    def solve(self, rhs: Array, x: Array, k: int = 0, amend: Callable[..., None] | None = None) -> int:
        """Improves component k's guess in x, whose Dirichlet walls hold their values. Returns the iterations.

        `amend(product, x, out, rhs=None)` takes the product's place, for a matrix that needs a further term.
        """
        operator, solver, scale = self.operator, self.equation.solver, self.u_per_unknown
        tighten = partial(self._tolerance, self._closure.contrast) if self._tolerance else None
        began = self._clock()
        product, preconditioner = solver.prepare(operator)
        product, prepared = partial(amend, product) if amend else product, self._clock()
        solver.krylov.lend([self._cleared(row) for row in self.block.pool.idle_rows()[:3]])
        if tighten and isinstance(operator, Operator):
            # The guess is roughest on the cut rows, whose residual would hide the smooth error.
            operator.relax_cut_rows(x, rhs, solver.krylov.basis(0), CUT_SWEEPS)
        rtol = self.rtol
        if isinstance(operator, Network) and not (tighten or self.equation.settings.rtol):
            rtol = network_tolerance(self._closure.contrast)
        self.keep(k, rhs, x)
        if scale is not None:
            x /= scale
        iterations = solver.krylov.solve(product, partial(product, rhs=rhs), preconditioner, x, rtol, tighten)
        if scale is not None:
            x *= scale
        self.equation.residuals.append(solver.krylov.residuals)
        if isinstance(settings := self.equation.settings, Timed):
            settings.report(self, prepared - began, self._clock() - prepared)
        return iterations

    def keep(self, k: int, rhs: Array, guess: Array) -> None:
        """For `linear_system`."""
        if self._kept is not None:
            self.block.copy(rhs, self._kept[2 * k])
            self.block.copy(guess, self._kept[2 * k + 1])
            self._solved.add(k)

    @property
    def u_per_unknown(self) -> Array | None:
        """If the operator's unknown is not u itself."""
        return self._rows.u_per_unknown

    def _clock(self) -> float:
        if isinstance(self.equation.settings, Timed):
            self.block.backend.synchronize()
        return time.perf_counter()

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

    def matrix(self, scaled: bool = False) -> Any:
        """As CSR over the user's numbering. Under MPI each rank fills its own rows."""
        rows, columns, values = self.operator.triplets(scaled)
        if self._rows.u_per_unknown is not None:
            values = values / self._rows.u_per_unknown[columns]
        return Numbering(self.block).matrix(self.equation.free, rows, columns, values)

    def linear_system(self, k: int) -> tuple[Any, Array, Array]:
        """The row-scaled matrix, right side and first guess of component k's last solve, numbered as `matrix` is."""
        if self._kept is None:
            raise InputError(
                f"linear_system: a run of over {MOST_KEPT_NODES:g} nodes at the default settings does not keep it, "
                "to save memory. Give a tolerance, as in Gmres(rtol=1e-8)."
            )
        if k not in self._solved:
            raise InputError("linear_system: there is none until a step has been taken.")
        block, free, numbering = self.block, self.equation.free, Numbering(self.block)
        rhs, guess = self._kept[2 * k], self._kept[2 * k + 1]
        block.exchange_halo(guess, 1)
        held = guess.copy()  # a Dirichlet node's row says that it keeps its value
        free.view(held)[...] = free.view(rhs)
        return self.matrix(scaled=True), numbering.vector(held, block.window), numbering.vector(guess)
