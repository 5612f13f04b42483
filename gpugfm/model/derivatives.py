"""What Newton's method needs of a field that names u: its derivatives, and its value where a component is zero."""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

from .fields import NOTHING, Field
from .formula import OPERATIONS, Builder, Formula, substitute
from .parser import parse

NUDGE = 1e-7  # of u, for a callable's derivative: a one-sided difference then has about seven digits

# The partial derivatives of each operation, whose operands are x and y, and whose result is z. Others have none.
_RULES = {
    "sqrt": "0.5 / z", "cbrt": "1 / (3 * z^2)", "exp": "z", "expm1": "z + 1", "exp1": "-exp(-x) / x",
    "log": "1 / x", "log1p": "1 / (1 + x)", "log2": f"{1 / math.log(2)} / x", "log10": f"{1 / math.log(10)} / x",
    "sin": "cos(x)", "cos": "-sin(x)", "tan": "1 + z^2", "sinh": "cosh(x)", "cosh": "sinh(x)", "tanh": "1 - z^2",
    "asin": "1 / sqrt(1 - x^2)", "acos": "-1 / sqrt(1 - x^2)", "atan": "1 / (1 + x^2)",
    "asinh": "1 / sqrt(x^2 + 1)", "acosh": "1 / sqrt(x^2 - 1)", "atanh": "1 / (1 - x^2)",
    "erf": "2 / sqrt(pi) * exp(-x^2)", "erfc": "-2 / sqrt(pi) * exp(-x^2)", "abs": "sign(x)", "neg": "-1",
    "+": "1; 1", "-": "1; -1", "*": "y; x", "/": "1 / y; -z / y", "pow": "y * x^(y - 1); z * log(x)",
    "atan2": "y / (x^2 + y^2); -x / (x^2 + y^2)", "min": "x <= y; y < x", "max": "x >= y; y > x",
}  # fmt: skip


@cache
def _partials(name: str) -> list[Formula]:
    return [parse(name, text, "xyz") for text in _RULES[name].split(";")] if name in _RULES else []


def differentiate(formula: Formula, variable: str) -> Formula:
    """By the chain rule, step by step."""
    builder = Builder()
    values, zero = builder.copy_steps(formula, {}), builder.number(0)
    slopes: list[int] = []
    for k, (name, *operands) in enumerate(formula.steps):
        slope = builder.number(1) if (name, operands) == ("variable", [variable]) else zero
        if name == "where":
            slope = builder.apply(name, values[operands[0]], *(slopes[j] for j in operands[1:]))
        for rule, j in zip(_partials(name), operands, strict=False):
            if slopes[j] != zero:
                bound = dict(zip("xy", (values[j] for j in operands), strict=False), z=values[k])
                term = builder.apply("*", _inline(builder, rule, bound), slopes[j])
                slope = term if slope == zero else builder.apply("+", slope, term)
        slopes.append(slope)
    return builder.finish(slopes[formula.outputs[0]])


def _inline(builder: Builder, rule: Formula, bound: dict[str, int]) -> int:
    new: list[int] = []
    for name, *operands in rule.steps:
        if name in OPERATIONS:
            new.append(builder.apply(name, *(new[j] for j in operands)))
        else:
            new.append(builder.number(operands[0]) if name == "number" else bound[operands[0]])
    return new[rule.outputs[0]]


def names_component(field: Field, k: int) -> bool:
    return bool(field.variables & {"u", f"u{k}"})


def _changed(field: Field, k: int, change: Callable[[Any], Any], named: dict[str, Any]) -> tuple[Any, Any]:
    """A callable's result with component k changed, and the change. It gets copies, which it may write to."""
    assert field.function
    whole = named.pop("_whole")
    new = whole.copy()
    new[k] = change(whole[k])
    named = {name: value.copy() if hasattr(value, "copy") else value for name, value in named.items()}
    named |= {name: new[int(name[1:])] for name in named if name[0] == "u" and name != "u"}
    step = new[k] - whole[k]
    return field.function(**named | ({"u": new if len(new) > 1 else new[0]} if "u" in named else {})), step


def _difference(field: Field, k: int, **named: Any) -> Any:
    def nudged(u: Any) -> Any:
        size = abs(u).max()
        return u + NUDGE * (abs(u) + 1e-3 * size + (size == 0))

    (ahead, step), (here, _) = (_changed(field, k, change, dict(named)) for change in (nudged, lambda u: u))
    return (ahead - here) / step


@lru_cache(maxsize=1024)
def derivative(field: Field, k: int) -> Field:
    """By component k."""
    key = f"d({field.key}) / du{k}"
    if not names_component(field, k):
        return NOTHING
    if field.formula:
        formula = differentiate(field.formula, f"u{k}")
        return Field(key, formula.variables, formula)
    return Field(key, field.variables | {"_whole"}, function=partial(_difference, field, k))


@lru_cache(maxsize=1024)
def without(field: Field, k: int) -> Field:
    """With component k at zero."""
    if not names_component(field, k):
        return field
    if field.formula:
        try:
            formula = substitute(field.formula, **{f"u{k}": 0.0})
        except ValueError:  # as in exp(-1 / u), which has its limit all the same
            formula = substitute(field.formula, **{f"u{k}": 1e-30})
        return Field(field.key, formula.variables, formula)
    return Field(
        field.key, field.variables | {"_whole"}, function=lambda **named: _changed(field, k, lambda u: 0 * u, named)[0]
    )
