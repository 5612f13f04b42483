"""Formulas as straight-line programs over a fixed set of operations.

A program holds operation names from the table below, numbers and step indices, and no text of
the user's. Equal steps are stored once, so a common subexpression is computed once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError

COMPONENTS = tuple(f"u{k}" for k in range(64))  # those that a formula can name
VARIABLES = ("x", "y", "z", "t", "phi", "nx", "ny", "nz", *COMPONENTS, "u")  # a field's `u` has become `u0`
MOST_STEPS = 50_000
Step = tuple[Any, ...]  # ("number", value), ("variable", name) or (operation, *earlier steps)


@dataclass(frozen=True)
class Operation:
    arity: int
    code: str
    array: Callable[..., Any]


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return function


def _test(symbol: str, function: Callable[..., Any]) -> Operation:
    return Operation(2, f"double({{0}} {symbol} {{1}})", lambda a, b: function(a, b) * 1.0)


_POWERS = ["sqrt", "cbrt", "exp", "expm1", "log", "log1p", "log2", "log10"]
_PLAIN = [*_POWERS, "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil"]
_INVERSE = ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
C_FUNCTIONS = {name: 1 for name in [*_PLAIN, *_INVERSE, "fabs", "erf", "erfc"]} | {"pow": 2, "atan2": 2, "copysign": 2}

OPERATIONS: dict[str, Operation] = {
    **{name: Operation(1, f"{name}({{0}})", getattr(np, name)) for name in _PLAIN},
    **{name: Operation(1, f"{name}({{0}})", getattr(np, "arc" + name[1:])) for name in _INVERSE},
    "erf": Operation(1, "erf({0})", _special("erf")),
    "erfc": Operation(1, "erfc({0})", _special("erfc")),
    "exp1": Operation(1, "exponential_integral({0})", _special("exp1")),
    "abs": Operation(1, "fabs({0})", np.abs),
    "sign": Operation(1, "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}", np.sign),
    "atan2": Operation(2, "atan2({0}, {1})", np.arctan2),
    "pow": Operation(2, "pow({0}, {1})", np.power),
    "min": Operation(2, "({0} < {1}) | ({0} != {0}) ? {0} : {1}", np.minimum),
    "max": Operation(2, "({0} > {1}) | ({0} != {0}) ? {0} : {1}", np.maximum),
    "where": Operation(3, "{0} != 0 ? {1} : {2}", lambda test, a, b: np.where(test != 0, a, b)),
    "neg": Operation(1, "-{0}", np.negative),
    "+": Operation(2, "{0} + {1}", np.add),
    "-": Operation(2, "{0} - {1}", np.subtract),
    "*": Operation(2, "{0} * {1}", np.multiply),
    "/": Operation(2, "{0} / {1}", np.divide),
    "<": _test("<", np.less),
    "<=": _test("<=", np.less_equal),
    "==": _test("==", np.equal),
    "!=": _test("!=", np.not_equal),
}


@dataclass(frozen=True)
class Formula:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(step[1] for step in self.steps if step[0] == "variable")

    @property
    def constant(self) -> float | None:
        """The value of a formula that names no variable."""
        step = self.steps[self.outputs[0]]
        return step[1] if step[0] == "number" else None

    def evaluate(self, variables: Mapping[str, Any]) -> list[Any]:
        """The outputs, on NumPy arrays."""
        last_use = {operand: k for k, step in enumerate(self.steps) if step[0] in OPERATIONS for operand in step[1:]}
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for k, (name, *operands) in enumerate(self.steps):
                if name in OPERATIONS:
                    values[k] = OPERATIONS[name].array(*(values[j] for j in operands))
                    for j in set(operands).difference(self.outputs):
                        if last_use[j] == k:
                            del values[j]
                else:
                    values[k] = operands[0] if name == "number" else variables[operands[0]]
        return [values[k] for k in self.outputs]

    @cached_property
    def code(self) -> str:
        """The C++ that kernels/backends/formula.cu is compiled behind."""
        lines = []
        for k, (name, *operands) in enumerate(self.steps):
            if name == "number":
                value = repr(float(operands[0]))
            elif name == "variable":
                value = f"v[{VARIABLES.index(operands[0])}]"
            else:
                value = OPERATIONS[name].code.format(*(f"s{int(j)}" for j in operands))
            lines.append(f"  const double s{k} = {value};")
        lines += [f"  out[{k}] = s{int(j)};" for k, j in enumerate(self.outputs)]
        u_count = max((int(name[1:]) + 1 for name in self.variables if name[0] == "u"), default=0)
        normal = any(name[0] == "n" for name in self.variables)
        return (
            f"constexpr int OUTPUTS = {len(self.outputs)}, U_COUNT = {u_count}, "
            f"USES_PHI = {int('phi' in self.variables)}, USES_NORMAL = {int(normal)};\n"
            "INLINE void formula(const double* v, double* out) {\n" + "\n".join(lines) + "\n}\n"
        )


class Builder:
    """Collects steps, and folds those whose operands are all numbers."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._known: dict[Step, int] = {}

    def _add(self, step: Step) -> int:
        if step not in self._known:
            if len(self._steps) >= MOST_STEPS:
                raise InputError(f"it needs more than the limit of {MOST_STEPS} operations")
            self._known[step] = len(self._steps)
            self._steps.append(step)
        return self._known[step]

    def number(self, value: float) -> int:
        if not math.isfinite(value):
            raise InputError("a constant in it is infinite or undefined")
        return self._add(("number", float(value) + 0.0))

    def variable(self, name: str) -> int:
        if name not in VARIABLES:
            raise InputError(f"{name!r} is not a variable")
        return self._add(("variable", name))

    def _value(self, step: int) -> float | None:
        return self._steps[step][1] if self._steps[step][0] == "number" else None

    def apply(self, name: str, *operands: int) -> int:
        values = [self._value(step) for step in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.number(float(OPERATIONS[name].array(*values)))
        if name == "where" and (values[0] is not None or operands[1] == operands[2]):
            return operands[1] if values[0] else operands[2]
        if name == "pow" and values[1] is not None and abs(values[1]) <= 32 and (2 * values[1]).is_integer():
            return self._power(operands[0], values[1])
        return self._add((name, *operands))

    def _power(self, base: int, exponent: float) -> int:
        """Whole and half powers by products and a root, which vectorise where pow does not."""
        if exponent < 0:
            return self.apply("/", self.number(1), self._power(base, -exponent))
        if exponent <= 1:
            return base if exponent == 1 else self.apply("sqrt", base) if exponent else self.number(1)
        half = exponent // 2 or 1
        return self.apply("*", self._power(base, half), self._power(base, exponent - half))

    def include(self, formula: Formula, **fixed: float | str) -> list[int]:
        """Copies a formula in, with some variables given values or other names. Returns its outputs."""
        new = self.copy_steps(formula, fixed)
        return [new[k] for k in formula.outputs]

    def copy_steps(self, formula: Formula, fixed: Mapping[str, float | str]) -> list[int]:
        new: list[int] = []
        for name, *operands in formula.steps:
            if name == "number":
                new.append(self.number(operands[0]))
            elif name == "variable":
                value = fixed.get(operands[0], operands[0])
                new.append(self.variable(value) if isinstance(value, str) else self.number(value))
            else:
                new.append(self.apply(name, *(new[j] for j in operands)))
        return new

    def finish(self, *outputs: int) -> Formula:
        """The formula of just the steps that the outputs need."""
        needed = set(outputs)
        for k in reversed(range(len(self._steps))):
            if k in needed and self._steps[k][0] in OPERATIONS:
                needed.update(self._steps[k][1:])
        place = {old: new for new, old in enumerate(sorted(needed))}
        kept = (self._steps[k] for k in place)
        steps = tuple((s[0], *(place[j] for j in s[1:])) if s[0] in OPERATIONS else s for s in kept)
        return Formula(steps, tuple(place[k] for k in outputs))


def constant(value: float) -> Formula:
    return Formula((("number", float(value)),), (0,))


def stack(formulas: Sequence[Formula]) -> Formula:
    builder = Builder()
    return builder.finish(*(step for formula in formulas for step in builder.include(formula)))


def by_phase(inside: Formula, outside: Formula) -> Formula:
    builder = Builder()
    test = builder.apply("<", builder.number(0), builder.variable("phi"))
    return builder.finish(builder.apply("where", test, *builder.include(outside), *builder.include(inside)))


def substitute(formula: Formula, **fixed: float | str) -> Formula:
    builder = Builder()
    return builder.finish(*builder.include(formula, **fixed))
