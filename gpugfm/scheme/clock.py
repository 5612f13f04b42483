"""The automatic time step. Every rule is a ratio of the problem's own scales, so units do not matter."""

import math
from dataclasses import dataclass

from ..backends import Array
from .cubic import Cubic
from .state import State
from .step import Step


@dataclass
class Memory:
    """What the choice of a step remembers."""

    wanted: float = 0.0  # the step that accuracy asks for next; 0 before the first
    first: float = 0.0  # the first step, which accuracy never undercuts
    least: float = math.inf  # the range of u so far
    most: float = -math.inf
    horizon: float = 0.0  # the longest run asked for


class Clock:
    def __init__(self, scheme: Cubic) -> None:
        self.scheme, self.domain, self.block = scheme, scheme.domain, scheme.domain.block
        self.memory = Memory()
        self._cells = max(self.domain.problem.grid.cells)

    def _cell_time(self, time: float) -> float:
        """The shortest time in which diffusion crosses a cell, or decay acts."""
        domain, block = self.domain, self.block
        mu, rho, decay = block.zeros(), domain.scratch, block.zeros()
        for name, field in (("mu", mu), ("rho", rho), ("decay", decay)):
            domain.fill_coefficient(name, time, field)
        rate = block.view(mu) / block.view(rho) / min(block.spacing) ** 2 + block.view(decay) * self._cells / 8
        return 1 / block.extremes(rate)[1]

    def choose(self, state: State, last: float) -> float:
        memory, scheme, cells = self.memory, self.scheme, self._cells
        if not memory.wanted:
            memory.wanted = self._cell_time(state.time) / 2
        # Data that varies in time must be looked at often, even while nothing happens.
        dt = min(memory.wanted, memory.horizon / min(cells, 32) or math.inf)
        motion, flow = scheme.motion, scheme.flow
        if "t" in self._named() and memory.horizon:
            dt = min(dt, memory.horizon / cells)
        if speed := flow.top_speed(state.time, state.u):
            dt = min(dt, scheme.accurate_cells / speed)
        if not flow.steady and (speed := flow.top_speed(state.time + dt, state.u)):
            dt = min(dt, scheme.accurate_cells / speed)
        if speed := motion.speed(state, dt):
            dt = min(dt, motion.accurate_cells / speed)
        dt = min(dt, motion.stable_step(state))
        memory.first = memory.first or dt
        # An unchanged step spares a new matrix.
        return last if 0.8 * dt <= last <= dt else min(dt, 2 * last or dt)

    def _named(self) -> set[str]:
        fields = [one for all_ in self.domain.statement.fields.values() for one in all_] + list(self.scheme.flow.fields)
        return {name for field in fields for name in field.variables}

    def _surprise(self, step: Step, bend: Array) -> float:
        """The root mean square of u less its linear prediction."""
        gap = self.block.view(self.domain.scratch)
        self.block.xp.multiply(self.block.view(bend), step.reach, gap)
        gap *= gap
        return math.sqrt(float(self.block.allreduce(gap.sum())) / math.prod(axis.nodes for axis in self.block.axes))

    def observe(self, state: State, step: Step, bend: Array) -> None:
        """The surprise is dt^2 u_tt. Holding it to the range of u over cells^2 matches the error in space."""
        dt, surprise = step.dt, max(self._surprise(step, component) for component in bend)
        memory, cells = self.memory, self._cells
        ranges = [self.block.extremes(self.block.view(u)) for u in state.u]
        memory.least = min(memory.least, *(least for least, _ in ranges))
        memory.most = max(memory.most, *(most for _, most in ranges))
        scale = max(*(most - least for least, most in ranges), (memory.most - memory.least) / 100)
        allowed = max(scale / cells**2, 1e-13 * max(-memory.least, memory.most))
        wanted = dt * math.sqrt(allowed / surprise) if surprise else math.inf
        # Sharp data always surprises, but changes no faster than its own age.
        elapsed = state.time - self.domain.problem.start
        memory.wanted = min(max(wanted, 2 * elapsed / cells, memory.first), 1.5 * max(dt, memory.wanted))
