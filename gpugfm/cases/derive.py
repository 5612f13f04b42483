"""Fills in what a verification case leaves out, from its exact solution."""

from typing import Any

from ..errors import InputError
from ..model import PHASES, Formula, Grid
from ..model.formula import COMPONENTS, constant
from .calculus import SYMBOLS, Calculus, numeric, symbolic
from .exact import Exact


class Deriver:
    """Each method returns a field with the exact solution's components, as a user would have written it.

    A `reaction` is what the file gives for that field. It stays, and what it lacks on the exact solution is added.
    """

    def __init__(self, exact: Exact, grid: Grid, vector: bool, phases: dict[str, dict[str, Any]]) -> None:
        self._calculus, self._vector, self._phases = Calculus(grid, exact.level_set), vector, phases
        self._u = {phase: [symbolic(part) for part in getattr(exact, phase)] for phase in PHASES}
        self._count = len(exact.inside)

    def _given(self, key: str, value: Any, k: int, phase: str | None = None) -> Any:
        """With a `phase`, any u that it names is that side's exact solution."""
        value = value[k] if isinstance(value, tuple) and k < len(value) else value
        if not isinstance(value, Formula | float | int):
            raise InputError(f"{key}: must be a number or a formula, for [exact] to derive data from it.")
        named = dict(zip(COMPONENTS, self._u[phase], strict=False), u=self._u[phase][0]) if phase else {}
        expression = symbolic(value if isinstance(value, Formula) else constant(value))
        return expression.xreplace({SYMBOLS[name]: u for name, u in named.items()})

    def _coefficient(self, phase: str, name: str, k: int) -> Any:
        return self._given(f"{phase}.{name}", self._phases[phase].get(name, 0 if name == "decay" else 1), k, phase)

    def _remainder(self, key: str, reaction: Any, k: int, phase: str) -> Any:
        return 0 if reaction is None else self._given(key, reaction, k) - self._given(key, reaction, k, phase)

    def _field(self, key: str, expression: Any) -> Any:
        parts = tuple(numeric(key, expression(k)) for k in range(self._count))
        return parts if self._vector else parts[0]

    def initial(self, phase: str) -> Any:
        return self._field(f"{phase}.initial", lambda k: self._u[phase][k])

    def source(self, phase: str, velocity: Any, steady: bool, reaction: Any) -> Any:
        flow = [self._given("velocity", part, 0, phase) for part in (velocity if isinstance(velocity, tuple) else ())]

        def source(k: int) -> Any:
            material = [self._coefficient(phase, name, k) for name in ("rho", "mu", "decay")]
            needed = self._calculus.source(self._u[phase][k], material, flow, steady)
            return needed + self._remainder(f"{phase}.source", reaction, k, phase)

        return self._field(f"{phase}.source", source)

    def _fluxes(self, k: int) -> list[Any]:
        return [self._calculus.normal_flux(self._u[phase][k], self._coefficient(phase, "mu", k)) for phase in PHASES]

    def flux_jump(self, reaction: Any) -> Any:
        def jump(k: int) -> Any:
            inside, outside = self._fluxes(k)
            side = "inside" if self._coefficient("outside", "mu", k).is_zero else "outside"
            return outside - inside + self._remainder("interface.flux", reaction, k, side)

        return self._field("interface.flux", jump)

    def value_jump(self, law: dict[str, Any]) -> Any:
        def jump(k: int) -> Any:
            partition = self._given("interface.partition", law.get("partition", 1), k)
            resistance = self._given("interface.resistance", law.get("resistance", 0), k)
            return self._u["outside"][k] - self._u["inside"][k] / partition - resistance * sum(self._fluxes(k)) / 2

        return self._field("interface.value", jump)

    def wall(self, key: str, kind: str, arm: int | None, data: dict[str, Any]) -> Any:
        """With no arm, the wall is the interface, with n out of the only side that is solved."""

        def datum(phase: str, k: int) -> Any:
            u = self._u[phase][k]
            if kind == "dirichlet":
                return u
            mu = self._coefficient(phase, "mu", k)
            flux = (
                self._calculus.normal_flux(u, mu) * (1 if phase == "inside" else -1)
                if arm is None
                else self._calculus.wall_flux(u, mu, arm)
            )
            if kind == "neumann":
                return flux + self._remainder(key, data.get("flux"), k, phase)
            return u + flux / self._given(f"{key}.coefficient", data["coefficient"], k)

        if len(self._phases) == 1:
            return self._field(key, lambda k: datum(next(iter(self._phases)), k))
        return self._field(key, lambda k: self._calculus.by_phase(*(datum(phase, k) for phase in PHASES)))
