"""Formulas in SymPy and back, and the equation's terms for an exact solution."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy

from ..errors import InputError
from ..model import AXES, Formula, Grid
from ..model.formula import OPERATIONS, VARIABLES, Builder

MOST_TERMS = 2000
# With no assumptions on them, SymPy leaves roots and powers as they are written.
SYMBOLS = {name: sympy.Symbol(name) for name in VARIABLES}


def _opaque(name: str, derivative: Any) -> Any:
    """A function that SymPy can differentiate but will not rewrite. Its own Piecewise and Abs expand and branch."""
    return type(name, (sympy.Function,), {"_eval_derivative": lambda self, x: derivative(x, *self.args)})


def _where(test: Any, a: Any, b: Any) -> Any:
    return a if a == b else _FUNCTIONS["where"](test, a, b)


_FUNCTIONS: dict[str, Any] = {
    **{name: _opaque(name, lambda *_: sympy.S.Zero) for name in ("<", "<=", "==", "!=", "sign", "floor", "ceil")},
    "where": _opaque("where", lambda x, test, a, b: _where(test, a.diff(x), b.diff(x))),
    "abs": _opaque("abs", lambda x, a: _FUNCTIONS["sign"](a) * a.diff(x)),
    "min": _opaque("min", lambda x, a, b: _where(_FUNCTIONS["<"](a, b), a.diff(x), b.diff(x))),
    "max": _opaque("max", lambda x, a, b: _where(_FUNCTIONS["<"](b, a), a.diff(x), b.diff(x))),
    "exp1": _opaque("exp1", lambda x, a: -sympy.exp(-a) / a * a.diff(x)),
    "cbrt": _opaque("cbrt", lambda x, a: a.diff(x) / (3 * _FUNCTIONS["cbrt"](a) ** 2)),
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "neg": lambda a: -a,
    "pow": lambda a, b: a**b,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "log2": lambda a: sympy.log(a) / np.log(2),
    "log10": lambda a: sympy.log(a) / np.log(10),
}


def symbolic(formula: Formula) -> Any:
    sizes: list[int] = []
    for name, *operands in formula.steps:
        sizes.append(1 + (sum(sizes[k] for k in operands) if name in OPERATIONS else 0))
    if max(sizes) > MOST_TERMS:
        raise InputError(f"exact: a formula to differentiate has more than the limit of {MOST_TERMS} terms.")
    values: list[Any] = []
    for name, *operands in formula.steps:
        if name in OPERATIONS:
            values.append((_FUNCTIONS.get(name) or getattr(sympy, name))(*(values[k] for k in operands)))
        else:
            values.append(sympy.Float(operands[0]) if name == "number" else SYMBOLS[operands[0]])
    return values[formula.outputs[0]]


def numeric(key: str, expression: Any) -> Formula:
    builder = Builder()
    seen: dict[Any, int] = {}

    def add(part: Any) -> int:
        if part not in seen:
            if part.is_Symbol:
                seen[part] = builder.variable(part.name)
            elif part.is_Atom:
                seen[part] = builder.number(float(part))
            else:
                name = "+" if part.is_Add else "*" if part.is_Mul else "pow" if part.is_Pow else type(part).__name__
                operands = [add(argument) for argument in part.args]
                apply = partial(builder.apply, name)
                seen[part] = reduce(apply, operands) if name in "+*" else apply(*operands)
        return seen[part]

    try:
        return builder.finish(add(sympy.sympify(expression, strict=True)))
    except (InputError, KeyError, TypeError):
        raise InputError(f"{key}: cannot be derived from [exact]. Give it in the file.") from None


class Calculus:
    """The equation's terms, for the exact solution of one component."""

    def __init__(self, grid: Grid, level_set: Formula) -> None:
        self.axes, self.t = [SYMBOLS[name] for name in AXES[: grid.dimension]], SYMBOLS["t"]
        self.axisymmetric, self._on_axis = grid.axisymmetric, 1e-6 * grid.spacing[0]
        gradient = [symbolic(level_set).diff(x) for x in self.axes]
        self.normal = [part / sympy.sqrt(sum(g**2 for g in gradient)) for part in gradient]

    def source(self, u: Any, phase: Sequence[Any], velocity: Sequence[Any], steady: bool) -> Any:
        (rho, mu, decay), r = phase, self.axes[0]
        carried = sum(v * u.diff(x) for v, x in zip(velocity, self.axes, strict=False))
        diffused = sum((mu * u.diff(x)).diff(x) for x in self.axes)
        if self.axisymmetric:
            diffused += mu * _where(_FUNCTIONS["<"](self._on_axis, r), u.diff(r) / r, u.diff(r, 2))
        return rho * ((0 if steady else u.diff(self.t)) + carried + decay * u) - diffused

    def normal_flux(self, u: Any, mu: Any) -> Any:
        return mu * sum(u.diff(x) * n for x, n in zip(self.axes, self.normal, strict=True))

    def wall_flux(self, u: Any, mu: Any, arm: int) -> Any:
        return (2 * (arm % 2) - 1) * mu * u.diff(self.axes[arm // 2])

    @staticmethod
    def by_phase(inside: Any, outside: Any) -> Any:
        return _where(_FUNCTIONS["<"](0, SYMBOLS["phi"]), outside, inside)
