"""Assembles and solves mass u - div(mu grad u) = right side, with the interface law built in."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backends import Array
from ..levelset.interface import OUTSIDE
from ..linalg.gmres import Gmres, Krylov
from ..linalg.multigrid import Multigrid
from ..linalg.operator import RELAX, CutRows, Operator
from ..linalg.simple import Identity, Ilu, Jacobi
from ..linalg.vectors import Vectors
from .closure import Closure
from .domain import Domain
from .likeness import update_multigrid
from .state import State
from .tolerance import step_tolerance

SINGLE_PRECISION_CONTRAST = 3e3
CUT_SWEEPS = 4


class System:
    operator: Operator

    def __init__(self, domain: Domain, settings: Gmres, steady: bool = False) -> None:
        self.domain, self.settings, self.steady = domain, settings, steady
        self.vectors = Vectors(domain.block)
        self.krylov = Krylov(self.vectors, settings)
        self.regulariser = 0.0  # a mass for the preconditioner alone, where the matrix is singular
        self._made_for: tuple[Closure, float] | None = None
        self._prepared: Operator | None = None
        self._robin = [side for side in domain.sides if side.robin]

    @cached_property
    def _fields(self) -> Array:
        """Where the coefficients vary: mu, the mass, the inertia rho * rate, and 1 / the diagonal."""
        return self.domain.block.zeros(4)

    @cached_property
    def preconditioner(self) -> Any:
        name, domain = self.settings.preconditioner, self.domain
        if name != "multigrid":
            return {"ilu": Ilu, "jacobi": Jacobi, "none": Identity}[name](self.vectors)
        # A good conductor's mean is set by terms smaller than its own by the contrast, which
        # single precision would round away.
        mu, partition = (
            domain.pair("mu"),
            1.0 if domain.statement.melting else domain.statement["interface.partition"].constant,
        )
        ratio = mu[0] * partition / mu[1] if mu and partition else math.inf
        mild = 1 / SINGLE_PRECISION_CONTRAST < ratio < SINGLE_PRECISION_CONTRAST and domain.statement.is_zero(
            "interface.resistance"
        )
        return Multigrid(self.vectors, domain.fixed, np.float32 if mild and not self.regulariser else np.float64)

    @property
    def rtol(self) -> float:
        """The loosest allowed. Multigrid reduces smooth errors as fast as the residual; the others do not."""
        if self.settings.rtol:
            return self.settings.rtol
        if self.steady or self.settings.preconditioner != "multigrid":
            return 1e-10 if self.steady else 1e-7
        return 1e-5 if self.domain.statement.melting else 7e-3  # a front's speed is a derivative of u

    def assemble(self, state: State, rate: float, rates: Array = None) -> None:
        """The matrix for a time derivative of `rate` * u, or of `rates` * u where they differ by node."""
        domain, closure = self.domain, state.closure
        block, interface, xp = domain.block, domain.interface, domain.xp
        if self._made_for == (closure, rate) and rates is None and not domain.statement.varies_in_time("rho", "decay"):
            return
        self._made_for, nodes = None, interface.cut.nodes
        mu: Any
        mass: Any
        mu, rho, decay = (domain.pair(name) for name in ("mu", "rho", "decay"))
        if mu and rho and decay and rates is None and not self._robin:
            self._inertia: Any = tuple(r * rate for r in rho)
            mass = tuple(r * (rate + k) for r, k in zip(rho, decay, strict=True))
        else:
            mu, mass, self._inertia = self._fields[:3]
            for name, field in (("mu", mu), ("decay", mass), ("rho", self._inertia)):
                domain.fill_coefficient(name, state.time, field)
            mass *= self._inertia
            self._inertia *= rate if rates is None else rates
            mass += self._inertia
        box = block.subrange(interface.extent)
        self.operator = operator = Operator(domain.free, box, interface.kind, mu, mass, None)  # type: ignore[arg-type]

        entries, scale = xp.empty(closure.columns.shape), xp.empty(len(nodes))
        block.run(
            "cut_rows",
            len(nodes),
            nodes,
            len(entries),
            closure.columns,
            interface.kind,
            closure.ratio,
            closure.weights,
            closure.pulls,
            operator.at(mass, nodes),
            entries,
            scale,
        )
        self._rows = xp.flatnonzero(domain.free.covers(nodes))
        parts = [nodes, closure.columns, entries, scale]
        if len(self._rows) < len(nodes):
            parts = [xp.take(part, self._rows, axis=-1) for part in parts]
        operator.cut = CutRows(parts[0], parts[1], parts[2], parts[3], closure.reach)

        for side in self._robin:  # the cut rows have their walls from the closure
            coefficient = domain.check(
                f"walls.{side.name}.coefficient", domain.wall_law(side, state.time)[1], state.time
            )
            mass[side.nodes] += 2 * coefficient / block.spacing[side.axis]
        if not operator.uniform:
            block.run("inverse_diagonal", mu, mass, self._fields[3])
        self._made_for = (closure, rate) if rates is None else None
        self._closure = closure

    def prepare(self) -> None:
        """Sets the preconditioner up, unless the matrix is the one that it was made for."""
        if self._prepared is self.operator:
            return
        if isinstance(self.preconditioner, Multigrid):
            update_multigrid(self.preconditioner, self.operator, self._closure, self.regulariser)
        else:
            self.preconditioner.update(self.operator)
        self._prepared = self.operator

    def right_side(self, state: State, component: int, rhs: Array) -> None:
        """Turns a component's history, in `rhs`, into the scaled right-hand side."""
        domain, operator = self.domain, self.operator
        block, source, cut = domain.block, domain.scratch, operator.cut
        domain.fill_phases("source", state.time, source, component)
        from_law = (state.closure.pulls * state.offsets[component]).sum(axis=0)[self._rows]
        on_cut = operator.at(self._inertia, cut.nodes) * rhs[cut.nodes] + source[cut.nodes] + from_law
        for side in domain.sides:
            if not side.fixed:
                source[side.nodes] += 2 / block.spacing[side.axis] * domain.wall_law(side, state.time, component)[0]
        if operator.uniform:
            inverse = [1 / diagonal for diagonal in operator.phase_diagonals()]
            keep = [inertia * factor for inertia, factor in zip(self._inertia, inverse, strict=True)]
            block.run("right_side", operator.kind, source, *keep, *inverse, rhs)
        else:
            rhs *= self._inertia
            rhs += source
            rhs *= self._fields[3]
        rhs[cut.nodes] = on_cut / cut.scale

    def scaled_ones(self) -> Array:
        """The scaled right-hand side of a unit source."""
        operator, ones = self.operator, self.domain.block.zeros()
        if operator.uniform:
            inverse = [1 / diagonal for diagonal in operator.phase_diagonals()]
            self.domain.block.view(ones)[...] = self.domain.xp.where(
                self.domain.block.view(operator.kind) & OUTSIDE, inverse[1], inverse[0]
            )
        else:
            ones[...] = self._fields[3]
        ones[operator.cut.nodes] = 1 / operator.cut.scale
        return ones

    def solve(self, rhs: Array, x: Array) -> int:
        """Improves the guess in x, whose Dirichlet walls hold their values. Returns the iterations."""
        self.prepare()
        operator, interface = self.operator, self.domain.interface
        tighten = None if self.settings.rtol or self.steady else partial(step_tolerance, interface)
        if tighten:  # the guess is roughest on the cut rows, whose residual would hide the smooth error that adds up
            operator.relax_cut_rows(x, rhs, self.domain.scratch, CUT_SWEEPS)
        return self.krylov.solve(
            operator.apply, lambda x, r: operator.apply(x, r, RELAX, rhs), self.preconditioner, x, self.rtol, tighten
        )
