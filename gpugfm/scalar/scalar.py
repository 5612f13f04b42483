"""An equation's unknown in time."""

from typing import Any

from ..backends import DepartureValues
from ..diffusion import Equation, System
from .bdf2 import Step
from .bounds import Bounds
from .solution import Solution, fill_void


def initial_solution(equation: Equation, time: float) -> Solution:
    """The level set must be in place."""
    block = equation.geometry.block
    u, change = block.zeros(equation.components), block.zeros(equation.components)
    for initial, component in zip(equation.initial, u, strict=True):
        initial.fill_finite(time, component)
        fill_void(equation, component)
    block.exchange_halo(u)
    for coefficient in (equation.rho, equation.mu, equation.decay):
        if coefficient.constants is None:
            with block.borrow() as values:
                coefficient.fill_checked(time, values)
    solution = Solution(equation, time, u, change, initial=True)
    solution.closure = equation.closure(time)  # now, since it checks the law's coefficients
    return solution


class Scalar:
    """u may have several components, which share the equation's matrix."""

    def __init__(self, equation: Equation, time: float, limited: bool) -> None:
        self.equation, self.block = equation, equation.geometry.block
        self.system, self.bounds = System(equation), Bounds(equation, limited)
        self.solution = initial_solution(equation, time)
        with self.block.borrow(dtype=bool) as fixed:
            fixed.fill(False)
            for wall in (wall for wall in equation.walls if wall.fixed and limited):
                fixed[wall.wall.nodes] = True
            self._fixed_nodes = self.block.xp.flatnonzero(fixed)
        self.half_u_tt = self.block.zeros(equation.components)  # along the characteristics, for the first guess
        for k, u in enumerate(self.solution.u):
            self.bounds.include_initial(k, u)

    def state(self) -> dict[str, Any]:
        now = self.solution
        own = {"time": now.time, "u": now.u, "change": now.change, "initial": now.initial, "bend": self.half_u_tt}
        return own | self.bounds.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.solution = Solution(self.equation, state["time"], state["u"], state["change"], state["initial"])
        self.half_u_tt = state["bend"]
        self.system.abandon()
        self.bounds.restore(state)

    def diffuse(self, step: Step, departed: DepartureValues) -> list[int]:
        """Solves for the new u, using up the old one and the departure values. Returns the iterations."""
        block, system, components = self.block, self.system, range(self.equation.components)
        closure = self.equation.closure(step.end, self.solution.closure)
        block.pool.give_back(self.solution.u, self.solution.change)
        offsets = [closure.offsets(step.end, k) for k in components]
        system.assemble(closure, step.end, step.rate, departed.rates)
        for k in components:
            system.right_side(step.end, k, offsets[k], rhs=departed.history[k])

        u, iterations = block.take(len(components)), []
        for k in components:  # the first guess is a parabola in time
            block.run("add_scaled", x=departed.guess[k], factor=step.predictor_factor, y=self.half_u_tt[k], out=u[k])
            block.clear_halo(u[k])
            iterations.append(system.solve(departed.history[k], u[k], k))
            self.bounds.include_law(k, offsets[k], step.end)
        block.pool.give_back(departed.history)

        change, self.half_u_tt = departed.value, departed.guess  # each is computed in place, to spare two fields
        clamp = {"kind": closure.interface.kind, "scale": 1 / step.predictor_factor if step.ratio else 0.0}
        for k in components:
            old = {"departed": departed.value[k], "guess": departed.guess[k], "bounds": self.bounds.table[k]}
            block.run("update_history", **clamp, **old, u=u[k], change=change[k], half_u_tt=self.half_u_tt[k])
            if len(self._fixed_nodes):
                block.run("limit_wall_change", count=len(self._fixed_nodes), nodes=self._fixed_nodes, change=change[k])
        block.exchange_halo([u, change])
        self.solution = Solution(self.equation, step.end, u, change)
        self.solution.closure, self.solution.offsets = closure, offsets
        return iterations
