"""Assembles and solves an equation's linear system, with every row scaled to a unit diagonal."""

import math
from functools import cached_property, partial

import numpy as np

from ..backends import Array, ByPhase
from ..levelset.interface import OUTSIDE
from ..linalg.operator import Coefficient, CutRows, Operator, coefficient_at, compress
from ..model import names_time
from .closure import Closure
from .coarse_operator import coarse_operator
from .equation import Equation
from .tolerance import ONE_LEVEL_RTOL, STEADY_RTOL, step_tolerance

CUT_SWEEPS = 4  # on a step's first guess. By trial: with them, most steps take one iteration


class System:
    operator: Operator

    def __init__(self, equation: Equation, steady: bool = False) -> None:
        self.equation, self.block, self.interface = equation, equation.geometry.block, equation.geometry.interface
        self._made_for: tuple[Closure, float] | None = None
        self._varies = names_time([*equation.rho.fields, *equation.decay.fields])
        settings = equation.settings
        in_time = equation.law.loosest_rtol if settings.preconditioner == "multigrid" else ONE_LEVEL_RTOL
        self.rtol = settings.rtol or (STEADY_RTOL if steady else in_time)
        self._follows_step = not (settings.rtol or steady)

    @cached_property
    def _fields(self) -> Array:
        """Where the coefficients vary: mu, the mass, the inertia rho * rate, and 1 / the diagonal."""
        return self.block.zeros(4)

    def assemble(self, closure: Closure, time: float, rate: float, rates: Array | None = None) -> None:
        """The matrix for a time derivative of `rate` * u, or of `rates` * u where they differ by node."""
        if self._made_for == (closure, rate) and rates is None and not self._varies:
            return
        equation, block, self._made_for, self._closure = self.equation, self.block, None, closure
        mu, rho, decay = equation.mu.constants, equation.rho.constants, equation.decay.constants
        if mu and rho and decay and rates is None and not any(wall.coefficient for wall in equation.walls):
            self._inertia: Coefficient = tuple(r * rate for r in rho)
            self._make_operator(mu, tuple(r * (rate + k) for r, k in zip(rho, decay, strict=True)))
        else:
            conductivity, mass, self._inertia, inverse_diagonal = self._fields
            equation.mu.fill_checked(time, conductivity)
            equation.decay.fill_checked(time, mass)
            mass *= equation.rho.fill_checked(time, self._fields[2])
            self._inertia *= rate if rates is None else rates
            mass += self._inertia
            self._make_operator(conductivity, mass)
            for condition in equation.walls:  # the cut rows have their walls from the closure
                if field := condition.coefficient:
                    coefficient = equation.geometry.checked(field, condition.sample(field, time), time)
                    mass[condition.wall.nodes] += 2 * coefficient / block.spacing[condition.wall.axis]
            block.run("inverse_diagonal", mu=conductivity, mass=mass, out=inverse_diagonal)
        self._made_for = (closure, rate) if rates is None else None

    def _make_operator(self, mu: Coefficient, mass: Coefficient) -> None:
        block, closure, free, xp = self.block, self._closure, self.equation.free, self.block.xp
        nodes, kind, columns = self.interface.cut.nodes, self.interface.kind, closure.tables.columns
        entries, scale = xp.empty(columns.shape), xp.empty(len(nodes))
        law = {"tables": closure.tables, "ratio": closure.ratio, "width": closure.width}
        terms = {"stencil_weights": closure.stencil_weights, "mass": coefficient_at(block, kind, mass, nodes)}
        block.run("cut_rows", count=len(nodes), nodes=nodes, kind=kind, **law, **terms, rows=entries, scale=scale)
        self._rows = xp.flatnonzero(free.covers(nodes))
        if len(self._rows) < len(nodes):
            parts = nodes, columns, entries, scale
            nodes, columns, entries, scale = (xp.take(part, self._rows, axis=-1) for part in parts)
        cut, box = CutRows(nodes, columns, entries, scale, closure.reach), block.subrange(self.interface.extent)
        coarse = partial(coarse_operator, closure, self.equation.regulariser)
        self.operator = Operator(free, box, kind, mu, mass, cut, coarse)

    def right_side(self, time: float, k: int, offsets: Array, rhs: Array) -> None:
        """Turns a component's history, in `rhs`, into the scaled right side."""
        block, operator, cut = self.block, self.operator, self.operator.cut
        with block.borrow() as source:
            self.equation.sources[k].fill(time, source)
            from_law = (self._closure.stencil_weights * offsets).sum(axis=0)[self._rows]
            inertia = coefficient_at(block, operator.kind, self._inertia, cut.nodes)
            on_cut = inertia * rhs[cut.nodes] + source[cut.nodes] + from_law
            for condition in self.equation.walls:
                if not condition.fixed:
                    wall = condition.wall
                    source[wall.nodes] += 2 / block.spacing[wall.axis] * condition.flux_law(time, k)[0]
            if isinstance(self._inertia, tuple):
                weight = ByPhase(*(1 / diagonal for diagonal in operator.phase_diagonals))
                keep = ByPhase(self._inertia[0] * weight.inside, self._inertia[1] * weight.outside)
                block.run("right_side", kind=operator.kind, source=source, keep=keep, weight=weight, rhs=rhs)
            else:
                rhs *= self._inertia
                rhs += source
                rhs *= self._fields[3]
        rhs[cut.nodes] = on_cut / cut.scale

    def unit_source(self) -> Array:
        """The scaled right side of a source of 1."""
        block, operator, ones = self.block, self.operator, self.block.zeros()
        if isinstance(self._inertia, tuple):
            inside, outside = (1 / diagonal for diagonal in operator.phase_diagonals)
            block.view(ones)[...] = block.xp.where(block.view(operator.kind) & OUTSIDE, outside, inside)
        else:
            ones[...] = self._fields[3]
        ones[operator.cut.nodes] = 1 / operator.cut.scale
        return ones

    def solve(self, rhs: Array, x: Array) -> int:
        """Improves the guess in x, whose Dirichlet walls hold their values. Returns the iterations."""
        operator, solver = self.operator, self.equation.solver
        tighten = partial(step_tolerance, self.interface, self._closure.contrast) if self._follows_step else None
        if tighten:  # the guess is roughest on the cut rows, whose residual would hide the smooth error
            operator.relax_cut_rows(x, rhs, solver.krylov.residual, CUT_SWEEPS)
        residual, preconditioner = partial(operator.apply, rhs=rhs), solver.preconditioner(operator)
        return solver.krylov.solve(operator.apply, residual, preconditioner, x, self.rtol, tighten)

    def abandon(self) -> None:
        """The next solve starts afresh. The matrix stays as it is, even if the interface then goes back."""
        vars(self.equation).pop("solver", None)
        if hasattr(self, "operator") and self._closure.version == self.interface.version:
            self.operator.kind = self.operator.kind.copy()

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
        nodes = block.nodes(block.with_repeats)
        nodes = nodes[~self.equation.free.covers(nodes)]
        own, image = number(nodes, wrap=False), number(nodes)
        repeated = xp.flatnonzero(own != image)
        rows = xp.concatenate([number(rows), own, own[repeated]])
        columns = xp.concatenate([number(columns), own, image[repeated]])
        values = xp.concatenate([values, xp.ones(len(own)), xp.full(len(repeated), -1.0, dtype=np.float64)])
        return compress(block, rows, columns, values, math.prod(shape))
