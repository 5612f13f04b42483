"""The four kinds of field: a number, a formula, an array on the nodes, or a callable."""

import inspect
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, brief, suggest
from .checks import finite
from .formula import Formula, constant, substitute
from .grid import Grid
from .parser import parse

_POSITIVE = ("rho", "mu", "partition", "latent_heat")
_NOT_NEGATIVE = ("decay", "resistance", "coefficient", "capillarity")


@dataclass(frozen=True, eq=False)
class Field:
    """One scalar field, checked. Exactly one of `formula`, `array` and `function` is set."""

    key: str
    variables: frozenset[str]
    formula: Formula | None = None
    array: Any = None
    function: Callable[..., Any] | None = None

    @property
    def constant(self) -> float | None:
        return self.formula.constant if self.formula else None

    @property
    def reads_u(self) -> bool:
        return any(name[0] == "u" for name in self.variables)

    @property
    def name(self) -> str:
        """Its key, less any component's number."""
        return self.key.rpartition("[")[0] if self.key.endswith("]") else self.key

    @property
    def is_coefficient(self) -> bool:
        return self.name.endswith(_POSITIVE + _NOT_NEGATIVE)

    def allows(self, least: float) -> bool:
        if self.name.endswith(_POSITIVE):
            return least > 0 or (self.name.endswith("mu") and self.constant == 0)
        return least >= 0 or not self.name.endswith(_NOT_NEGATIVE)

    def check_sign(self, least: float, place: str = "") -> None:
        if not self.allows(least):
            rule = "be positive" if self.name.endswith(_POSITIVE) else "not be negative"
            advice = " For an insulator, give the number 0." * (
                self.name.endswith("mu") and least == 0 and not self.reads_u
            )
            raise InputError(f"{self.key}: must {rule}, but reaches {least:g}{place}.{advice}")


NOTHING = Field("nothing", frozenset(), constant(0.0))


def all_zero(fields: Iterable[Field]) -> bool:
    return all(field.constant == 0 for field in fields)


def names_time(fields: Iterable[Field]) -> bool:
    return any("t" in field.variables for field in fields)


def read_u(fields: Iterable[Field]) -> bool:
    return any(field.reads_u for field in fields)


def is_array(value: object) -> bool:
    return hasattr(value, "dtype") and getattr(value, "ndim", 0) > 0


def _declared(key: str, function: Callable[..., Any], allowed: Collection[str]) -> frozenset[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{key}: cannot tell which variables this callable takes. Wrap it in a lambda.") from None
    names = set()
    for p in parameters:
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            continue
        if p.name in allowed and p.kind != p.POSITIONAL_ONLY:
            names.add(p.name)
        elif p.default is p.empty:
            raise InputError(f"{key}: the callable's argument {p.name!r} is not known here. {suggest(p.name, allowed)}")
    return frozenset(names)


def _nodal(key: str, array: Any, grid: Grid) -> Any:
    if getattr(array.dtype, "kind", "?") not in "biuf":
        raise InputError(f"{key}: expected a NumPy or CuPy array of real numbers, not one of {array.dtype}.")
    if array.ndim != grid.dimension or any(n not in (1, m) for n, m in zip(array.shape, grid.shape, strict=True)):
        raise InputError(f"{key}: an array on the nodes has shape {grid.shape}, cells + 1 per axis, not {array.shape}.")
    if np.ma.is_masked(array):
        raise InputError(f"{key}: the array has masked values. Fill them first.")
    on_device = hasattr(array, "__cuda_array_interface__")
    copy = array.astype(np.float64) if on_device else np.array(array, dtype=np.float64)
    if not abs(copy).max() < np.inf:
        raise InputError(f"{key}: the array holds values that are not finite.")
    if not on_device:
        copy.flags.writeable = False
    return copy


def as_field(key: str, value: object, grid: Grid, allowed: Collection[str]) -> Field:
    if isinstance(value, str):
        value = parse(key, value, allowed)
    if isinstance(value, Formula):
        for name in sorted(value.variables.difference(allowed)):
            raise InputError(f"{key}: the name {name!r} cannot be used here. {suggest(name, allowed)}")
        value = substitute(value, u="u0") if "u" in value.variables else value
        return Field(key, value.variables, formula=value)
    if is_array(value):
        return Field(key, frozenset(), array=_nodal(key, value, grid))
    if callable(value):
        return Field(key, _declared(key, value, allowed), function=value)
    if isinstance(value, np.ndarray):
        value = value.item()
    if isinstance(value, Real):
        return Field(key, frozenset(), formula=constant(finite(key, value)))
    raise InputError(f"{key}: expected one number, formula, array on the nodes or callable, got {brief(value)}.")


def components(value: Any, grid: Grid) -> list[Any] | None:
    """The entries of a value that has one per component, or None for a single field."""
    if isinstance(value, list | tuple):
        return list(value)
    if is_array(value) and (value.ndim == grid.dimension + 1 or (value.ndim == 1 and len(value) <= 3)):
        return [value[k] for k in range(len(value))] if value.shape[0] <= 16 else None
    return None
