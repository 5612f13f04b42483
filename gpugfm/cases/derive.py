"""Fills in what a verification case leaves out, from its exact solution."""

from typing import Any

from ..errors import InputError
from ..model import PHASES, Formula
from ..model.formula import constant
from .calculus import Calculus, numeric, symbolic
from .exact import Exact


class Deriver:
    """Each method returns a field with the exact solution's components, as a user would have written it."""

    def __init__(self, exact: Exact, dimension: int, vector: bool, phases: dict[str, dict[str, Any]]) -> None:
        self._calculus, self._vector, self._phases = Calculus(dimension, exact.level_set), vector, phases
        self._u = {phase: [symbolic(part) for part in getattr(exact, phase)] for phase in PHASES}
        self._count = len(exact.inside)

    @staticmethod
    def _given(key: str, value: Any, k: int = 0) -> Any:
        value = value[k] if isinstance(value, tuple) and k < len(value) else value
        if not isinstance(value, Formula | float | int):
            raise InputError(f"{key}: must be a number or a formula, for [exact] to derive data from it.")
        return symbolic(value if isinstance(value, Formula) else constant(value))

    def _coefficient(self, phase: str, name: str) -> Any:
        return self._given(f"{phase}.{name}", self._phases[phase].get(name, 0 if name == "decay" else 1))

    def _field(self, key: str, expression: Any) -> Any:
        parts = tuple(numeric(key, expression(k)) for k in range(self._count))
        return parts if self._vector else parts[0]

    def initial(self, phase: str) -> Any:
        return self._field(f"{phase}.initial", lambda k: self._u[phase][k])

    def source(self, phase: str, velocity: Any, steady: bool) -> Any:
        flow = [self._given("velocity", part) for part in (velocity if isinstance(velocity, tuple) else ())]
        u, material = self._u[phase], [self._coefficient(phase, name) for name in ("rho", "mu", "decay")]
        return self._field(f"{phase}.source", lambda k: self._calculus.source(u[k], u, material, flow, steady))

    def _fluxes(self, k: int) -> list[Any]:
        return [self._calculus.normal_flux(self._u[phase][k], self._coefficient(phase, "mu")) for phase in PHASES]

    def flux_jump(self) -> Any:
        return self._field("interface.flux", lambda k: self._fluxes(k)[1] - self._fluxes(k)[0])

    def value_jump(self, law: dict[str, Any]) -> Any:
        partition = self._given("interface.partition", law.get("partition", 1))
        resistance = self._given("interface.resistance", law.get("resistance", 0))
        inside, outside = self._u.values()
        return self._field(
            "interface.value", lambda k: outside[k] - inside[k] / partition - resistance * sum(self._fluxes(k)) / 2
        )

    def wall(self, key: str, kind: str, arm: int | None, coefficient: Any = None) -> Any:
        """With no arm, the wall is the interface, with n out of the only side that is solved."""

        def datum(phase: str, k: int) -> Any:
            u = self._u[phase][k]
            if kind == "dirichlet":
                return u
            mu = self._coefficient(phase, "mu")
            flux = (
                self._calculus.normal_flux(u, mu) * (1 if phase == "inside" else -1)
                if arm is None
                else self._calculus.wall_flux(u, mu, arm)
            )
            return flux if kind == "neumann" else u + flux / self._given(f"{key}.coefficient", coefficient)

        if len(self._phases) == 1:
            return self._field(key, lambda k: datum(next(iter(self._phases)), k))
        return self._field(key, lambda k: self._calculus.by_phase(*(datum(phase, k) for phase in PHASES)))
