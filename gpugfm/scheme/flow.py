"""The velocity, and the departure points that it leads back to. Shifts are in cells."""

import math
from functools import cached_property
from typing import Any

from ..backends import Array
from ..errors import SolverError
from ..model.fields import Field
from ..model.formula import stack
from ..model.grid import AXES
from .domain import Domain
from .state import State
from .step import Step


class Flow:
    def __init__(self, domain: Domain) -> None:
        self.domain, self.block, self.xp = domain, domain.block, domain.xp
        self.fields: tuple[Field, ...] = ()
        self.replace(domain.statement.velocity)

    def replace(self, fields: tuple[Field, ...]) -> None:
        for field in self.fields:
            self.domain.sampler.forget(field)
        self.fields = fields
        self.moves = any(field.constant != 0 for field in fields)
        self.coupled = any(field.reads_u for field in fields)
        self.steady = not self.coupled and not any("t" in field.variables for field in fields)
        self.names_place = any(field.array is not None or field.variables & set(AXES) for field in fields)
        formulas = [field.formula for field in fields if field.formula]
        self._formula = stack(formulas) if fields and len(formulas) == len(fields) else None
        self._traced: float | Step | None = None  # the step that `shift` holds; in a steady flow, its length
        self._speed: float | None = None

    @cached_property
    def shift(self) -> Array:
        return self.block.zeros(self.block.dimension)

    @cached_property
    def _nodal(self) -> Array:
        return self.block.zeros(self.block.dimension)

    def borrow_shift(self) -> Array:
        """The table of shifts, to use as scratch before the next trace."""
        self._traced = None
        return self.shift

    def at(self, points: Array, time: Any, u: Array = None) -> Array:
        sampler, count = self.domain.sampler, points.shape[1]
        if not self.moves or not count:
            return self.xp.zeros(points.shape)
        if self._formula:
            return sampler.formula_at(self._formula, points, time, u=u)
        if len(self.fields) == 1:
            variables = sampler.variables(self.block.coordinates(points), time, u=u)
            return self.xp.stack(sampler.call(self.fields[0], variables, (count,), self.block.dimension))
        return self.xp.stack([sampler.at(field, points, time, u=u) for field in self.fields])

    def on_nodes(self, time: float, u: Array, out: Array) -> None:
        sampler = self.domain.sampler
        if not self.moves:
            out[...] = 0
        elif self._formula:
            self.block.run("formula_on_nodes", time, None, u, out, formula=self._formula)
        elif len(self.fields) == 1:
            for row, values in zip(out, sampler.call_on_nodes(self.fields[0], time, None, u, len(out)), strict=True):
                self.block.view(row)[...] = values
        else:
            for row, field in zip(out, self.fields, strict=True):
                sampler.on_nodes(field, time, row, u=u)

    def top_speed(self, time: float, u: Array) -> float:
        """The most cells crossed per unit time along any axis."""
        if not self.moves:
            return 0.0
        if self._speed is None or not self.steady:
            block, rate = self.block, self.domain.scratch
            if self._formula:
                block.run("crossing_rate", time, u, rate, formula=self._formula)
            else:
                self.on_nodes(time, u, self.borrow_shift())
                rate[...] = (abs(self.shift) / block.column("spacing")).max(axis=0)
            fastest = float(block.allreduce(block.view(rate).max(), "max"))
            if not math.isfinite(fastest):
                self.domain.require_finite("velocity", rate, time, SolverError)
            self._speed = fastest
        return self._speed

    def trace_points(self, points: Array, time: Any, span: Any) -> Array:
        """RK4 back from `time` over `span`, which may differ by point, in a given velocity."""
        spacing = self.block.column("spacing")
        speed, mean = 0.0, 0.0
        for part, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            speed = self.at(points - part * span * speed / spacing, time - part * span)
            mean = mean + weight * speed
        return -span * mean / spacing

    def trace(self, step: Step, state: State) -> Array:
        """The shift of every node, for the side of the interface that phi now gives it."""
        block, interface, shift = self.block, self.domain.interface, self.shift
        wanted = step.dt if self.steady else step
        if self._traced == wanted and not self.coupled:
            return shift
        self._traced = wanted
        if not self.moves:
            shift[...] = 0
        elif self._formula and self.coupled:
            ghosts = state.ghosts
            fields = (
                interface.phi,
                state.u,
                state.change,
                ghosts,
                ghosts.shape[-1],
                interface.kind,
                interface.band.slot,
            )
            block.run("trace_coupled", step.end, step.dt, step.ratio / 2, *fields, shift, formula=self._formula)
        elif self._formula:
            block.run("trace_given", step.end, step.dt, shift, formula=self._formula)
        elif not self.coupled and any(field.array is not None for field in self.fields):
            self.on_nodes(step.middle, None, self._nodal)
            block.exchange_halo(self._nodal)
            block.run("trace_nodal", self._nodal, self._nodal, 0.0, step.dt, shift, POINTS=4)
        else:
            nodes = block.nodes()
            points = block.position(nodes)
            if self.coupled:
                shift[:, nodes] = self._trace_coupled(points, interface.phi[nodes] > 0, step, state)
            else:
                shift[:, nodes] = self.trace_points(points, step.end, step.dt)
        return shift

    def _trace_coupled(self, points: Array, outside: Array, step: Step, state: State) -> Array:
        """What the kernel trace_coupled does, for a velocity that is not a formula."""
        scale = -step.dt / self.block.column("spacing")
        u = state.sample_all(points, outside)
        rise = state.sample_all(points, outside, step.ratio / 2) - u
        first = scale * self.at(points, step.middle, u)
        return scale * self.at(points + first / 2, step.middle, state.sample_all(points + first, outside) + rise)
