"""Device arrays: NumPy's behind a wall."""

import inspect
import re
from functools import cache

import cupy as real
import numpy as np

WAITING = {"nonzero", "flatnonzero", "bincount", "repeat", "unique"}


class Counters:
    def __init__(self):
        self.names = set()  # every CuPy name that was used
        self.reset()

    def reset(self):
        self.launches = self.array_operations = self.waits = 0
        self.transfers = []  # the number of entries of each, either way


counters = Counters()


@cache
def keywords_of(function):
    """Compiled functions give their signature in their docstring."""
    if isinstance(function, real.ufunc):
        return {"out", "dtype", "casting"}
    try:
        names = set(inspect.signature(function).parameters)
        return (
            names | set(re.findall(r"kwargs.pop\('(\w+)'", inspect.getsource(function))) if "kwargs" in names else names
        )
    except (TypeError, ValueError):
        return set(re.findall(r"(\w+)\s*=", (function.__doc__ or "").strip().split("\n")[0]))


def check_call(name, function, keywords):
    counters.names.add(name)
    counters.array_operations += name not in ("empty", "zeros")  # which launch no kernel
    for keyword in set(keywords) - keywords_of(function):
        raise TypeError(f"CuPy's {name} has no keyword {keyword!r}")


def unwrap(value, nested=False):
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was used in device code")
    if isinstance(value, list | tuple):
        if not nested and not all(isinstance(entry, int | np.integer) for entry in value):
            raise TypeError("a list was used as a device array")
        return type(value)(unwrap(entry) for entry in value)
    return value


def operand(value):
    if isinstance(value, list | tuple):
        raise TypeError("a list was used as a device array")
    return unwrap(value)


def wrap(value):
    """Even a reduction gives an array."""
    if isinstance(value, list | tuple):
        return type(value)(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _index(key):
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, slice) and any(isinstance(end, ndarray) for end in (part.start, part.stop)):
            raise TypeError("a device array is not an index of a slice")
        parts.append(operand(part))
        counters.waits += getattr(parts[-1], "dtype", None) == np.bool_
    counters.array_operations += any(isinstance(part, np.ndarray) for part in parts)
    # With an ellipsis, a whole index gives a view with no axes, as CuPy's does.
    return tuple(parts) if any(part is Ellipsis for part in parts) else (*parts, ...)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    __cuda_array_interface__ = None

    def __init__(self, data):
        self._data = data

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        counters.waits += 1
        counters.transfers.append(self._data.size)
        return self._data.copy()

    def __getattr__(self, name):
        if name.startswith("_") or name in ("item", "tolist", "tobytes", "ctypes", "data"):
            raise AttributeError(name)
        genuine, mine = getattr(real.ndarray, name), getattr(self._data, name)
        if not callable(mine):
            return wrap(mine) if name == "T" else mine

        def method(*arguments, **keywords):
            check_call(f"ndarray.{name}", genuine, keywords)
            counters.array_operations -= name in ("reshape", "ravel", "view")
            counters.waits += name in WAITING
            return wrap(mine(*map(unwrap, arguments), **{key: unwrap(value) for key, value in keywords.items()}))

        return method

    def __getitem__(self, key):
        return wrap(self._data[_index(key)])

    def __setitem__(self, key, value):
        counters.array_operations += 1
        self._data[_index(key)] = operand(value)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())


def _operator(name):
    def apply(self, *others):
        counters.array_operations += 1
        return wrap(getattr(self._data, name)(*map(operand, others)))

    return apply


_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "rshift", "lshift"]
for _name in [form + name for name in _BINARY for form in ("", "r", "i")] + [
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "neg",
    "abs",
    "invert",
]:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
