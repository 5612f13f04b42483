"""Runs a function of one node, or of one item of a list, on symbols, and records it as C++.

The function is written for NumPy, with an array of indices for its item, and so is its own twin. It may index arrays,
do arithmetic, call NumPy's elementwise functions and read the attributes and methods of any object that it is given.
Numbers become the kernel's parameters. Flags, None, lengths and formulas are fixed in its text.
"""

import inspect
import math
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..model.formula import OPERATIONS, Formula

_ELEMENTS = {"f8": "double", "f4": "float", "i4": "int", "i8": "Index", "b1": "bool"}
_RANKS = {"bool": 0, "Index": 1, "int": 1, "float": 2, "double": 2}
_TYPES = ("bool", "Index", "double")
_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}
_ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "floor_divide": "/", "remainder": "%", "right_shift": ">>"}
_BITWISE = {"bitwise_and": "&", "bitwise_or": "|", "bitwise_xor": "^"}
_REAL = {name: one.code for name, one in OPERATIONS.items()} | {
    f"arc{n[1:]}": one.code for n, one in OPERATIONS.items()
}
_REAL |= {"divide": "double({0}) / {1}", "power": _REAL["pow"], "absolute": _REAL["abs"]}
_CHOICES = {"minimum": _REAL["min"], "maximum": _REAL["max"], "negative": "-{0}"}


def signature(value: Any) -> Any:
    """All that a recording assumes of a value."""
    if isinstance(value, float):
        return float
    if hasattr(value, "flags") and not isinstance(value, np.generic):
        return value.dtype.num, value.shape[:-1], value.flags.c_contiguous, type(value)
    if value is None or isinstance(value, bool | str | Formula | FunctionType):
        return value
    return len(value) if type(value) in (tuple, list) else type(value)


class Value(np.lib.mixins.NDArrayOperatorsMixin):
    """A number in the kernel. Whole ones are not negative where they are divided."""

    def __init__(self, trace: "Trace", name: str, kind: str) -> None:
        self.trace, self.name, self.rank = trace, name, _RANKS[kind]

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on a number; use np.where")

    def _apply(self, code: str, rank: int | None, *operands: Any, least: int = 0) -> "Value":
        values = [self.trace.value(operand) for operand in operands]
        rank = max(least, *(value.rank for value in values[-2:])) if rank is None else rank
        return self.trace.define(code.format(*(value.name for value in values)), _TYPES[rank])

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **out: Any) -> "Value":
        name = function.__name__
        if name in _COMPARISONS:
            return self._apply(f"{{0}} {_COMPARISONS[name]} {{1}}", 0, *operands)
        if name in _ARITHMETIC or name in _BITWISE:
            least = int(name in _ARITHMETIC and name != "multiply")
            return self._apply(f"{{0}} {(_ARITHMETIC | _BITWISE)[name]} {{1}}", None, *operands, least=least)
        if name in _CHOICES:
            return self._apply(_CHOICES[name], None, *operands)
        if name == "invert":
            return self._apply("!{0}", 0, self)
        return self._apply(_REAL[name], 2, *(self._apply("{0}", 2, operand) for operand in operands))

    def __array_function__(self, function: Any, types: Any, operands: Any, keywords: Any) -> Any:
        if function is np.clip:
            return np.minimum(np.maximum(operands[0], operands[1]), operands[2])
        return self._apply("{0} ? {1} : {2}", None, *operands) if function is np.where else NotImplemented


class Table:
    """An array in the kernel. The lengths of all its axes but the last are fixed."""

    def __init__(self, trace: "Trace", name: str, kind: str, shape: tuple[Any, ...], offset: Any = 0) -> None:
        self._trace, self._name, self._kind, self.shape, self._offset = trace, name, kind, shape, offset

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def ravel(self) -> "Table":
        return Table(self._trace, self._name, self._kind, (math.prod(self.shape),), self._offset)

    def _element(self, key: Any) -> tuple[Any, tuple[Any, ...]]:
        keys = key if isinstance(key, tuple) else (key,)
        offset = self._offset + sum(k * math.prod(self.shape[axis + 1 :]) for axis, k in enumerate(keys))
        return offset, self.shape[len(keys) :]

    def __getitem__(self, key: Any) -> Any:
        offset, rest = self._element(key)
        if rest:
            return Table(self._trace, self._name, self._kind, rest, offset)
        return self._trace.define(f"{self._name}[{self._trace.value(offset).name}]", _TYPES[_RANKS[self._kind]])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.put(key, value, True)

    def put(self, key: Any, value: Any, where: Any) -> None:
        trace = self._trace
        place, value, where = (trace.value(part).name for part in (self._element(key)[0], value, where))
        trace.lines.append(f"if ({where}) {self._name}[{place}] = {self._kind}({value});")
        trace.written.add(self._name)
        trace.known = {code: value for code, value in trace.known.items() if "[" not in code[1]}


class Proxy:
    """Any other object. What is read of it is noted, to be read again at each launch."""

    def __init__(self, trace: "Trace", real: Any, source: int) -> None:
        vars(self).update(_trace=trace, _real=real, _source=source)

    def __getattr__(self, name: str) -> Any:
        if isinstance(method := inspect.getattr_static(type(self._real), name, None), FunctionType):
            return MethodType(method, self)
        vars(self)[name] = found = self._trace.read(self._source, name, getattr(self._real, name))
        return found


class BlockSymbols:
    def __init__(self, trace: "Trace", dimension: int, axisymmetric: bool) -> None:
        self.dimension, self.axisymmetric = dimension, axisymmetric
        for name in ("spacing", "lower", "begin", "end", "low", "high", "first", "strides"):
            code, kind = (
                "stride<D>(b, {})" if name == "strides" else f"b.{name}[{{}}]",
                "double" if name in ("spacing", "lower") else "Index",
            )
            setattr(self, name, [Value(trace, code.format(a), kind) for a in range(dimension)])


class Trace:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.known: dict[tuple[str, str], Value] = {}
        self.written: set[str] = set()
        self.places: dict[str, list[Any]] = {}  # the positions of nodes
        # How to find each input again: the input that holds it, its key there, and its signature. 0 is the arguments.
        self.reads: list[tuple[int, str | int, Any]] = []
        self.parameters: list[tuple[str, str, int, str]] = []  # type, name, input, and "array", "length" or "number"

    def define(self, code: str, kind: str) -> Value:
        if (kind, code) not in self.known:
            self.known[kind, code] = Value(self, f"v{len(self.lines)}", kind)
            self.lines.append(f"const {kind} v{len(self.lines)} = {code};")
        return self.known[kind, code]

    def value(self, number: Any) -> Value:
        if isinstance(number, Value):
            return number
        if isinstance(number, bool | np.bool_):
            return Value(self, str(bool(number)).lower(), "bool")
        whole = isinstance(number, int | np.integer)
        return Value(self, f"({int(number)}LL)" if whole else f"({float(number)!r})", "Index" if whole else "double")

    def read(self, source: int, key: str | int, real: Any) -> Any:
        self.reads.append((source, key, signature(real)))
        index = len(self.reads)
        name = f"p{index}"
        if real is None or isinstance(real, bool | str | Formula | FunctionType):
            return real
        if isinstance(real, float | int | np.integer):
            kind = "double" if isinstance(real, float) else "Index"
            self.parameters.append((kind, name, index, "number"))
            return Value(self, name, kind)
        if hasattr(real, "flags"):
            if not real.flags.c_contiguous or real.ndim == 0:
                raise TypeError(f"{key} must be a contiguous array")
            kind = _ELEMENTS[real.dtype.str[1:]]
            self.parameters += [(kind, name, index, "array"), ("Index", f"n{index}", index, "length")]
            return Table(self, name, kind, (*real.shape[:-1], Value(self, f"n{index}", "Index")))
        if type(real) in (tuple, list):
            return [self.read(index, k, part) for k, part in enumerate(real)]
        return Proxy(self, real, index)

    def inputs(self, arguments: tuple[Any, ...]) -> list[Any] | None:
        """What this recording reads of these arguments; None if it does not hold for them."""
        found: list[Any] = [arguments]
        for source, key, expected in self.reads:
            value = getattr(found[source], key) if isinstance(key, str) else found[source][key]
            if signature(value) != expected:
                return None
            found.append(value)
        return found
