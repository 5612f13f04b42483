"""What every backend offers, and the checks on each launch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..errors import BackendError
from ..parallel import Communicator, host
from .catalog import DTYPES, OPTIONS, Kernel, Variant, kernels
from .layout import Array, Layout
from .mailbox import Mailbox

Task: TypeAlias = Callable[[], object]
# Of the block, the arguments by name, and the same in the order of the parameters, with structs spread out.
Launcher: TypeAlias = Callable[[Layout, dict[str, Any], list[Any]], Task]
_ELEMENTS = {np.dtype(np.longlong).num: "Index"} | {dtype.num: name for name, dtype in DTYPES.items()}
_WHOLE = (int, np.integer)
_SCALARS: dict[str, Any] = {"double": (float, int), "int": _WHOLE, "Index": _WHOLE, "Block": Layout}


class Backend(ABC):
    name: str
    xp: Any = np  # the array module: CuPy on a GPU
    sparse = "scipy.sparse"  # the module of its sparse matrices, which is imported on first use
    on_device, compiles = False, True
    runs_in_order = False  # whether an ORDERED kernel takes its items in turn, or needs wavefronts

    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self._launchers: dict[tuple[Any, ...], Launcher] = {}
        self.fused: dict[tuple[Any, ...], list[Any]] = {}  # fusion.py's kernels

    @cached_property
    def mailbox(self) -> Mailbox:
        return Mailbox(self.xp, self.to_host if self.on_device else None)

    @abstractmethod
    def prepare(self, variant: Variant) -> Launcher: ...

    def meet(self, comm: Communicator) -> None:  # noqa: B027
        """Called on all of several ranks, once each has started this backend."""

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype)

    def seldom_used(self, part: Array) -> None:  # noqa: B027
        """A hint that most of this part of a new array may never be written."""

    def to_host(self, array: Any) -> Any:
        """The array as NumPy's. Not a copy if it is on the host already."""
        return array

    def asarray(self, array: Any) -> Array:
        return np.asarray(array.get() if hasattr(array, "__cuda_array_interface__") else array)

    def synchronize(self) -> None:  # noqa: B027
        """Waits for all launches to end."""

    def partial_sums(self, size: int, over_nodes: bool = True) -> int:
        """How many partial sums a reduction over `size` entries is split into: enough for any CPU's threads."""
        return min(256, size // (4096 if over_nodes else 512) + 1)

    def free_memory(self) -> int:
        return host.free_memory()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turns the failures of the machine into BackendError, and leaves NaN to the solver's checks."""
        try:
            with np.errstate(all="ignore"):
                yield
        except MemoryError as error:
            raise BackendError(
                f"The {self.name} backend ran out of memory ({error}). Use fewer cells, "
                "a smaller Gmres(restart=...), or more ranks with mpiexec."
            ) from error

    def bind(self, name: str, block: Layout, arguments: dict[str, Any]) -> Task:
        kernel = kernels()[name]
        values, types = self._check(kernel, arguments)
        if not (block.count if kernel.over_nodes else arguments["count"]):
            return lambda: None
        options = tuple([types[name] if name in types else int(arguments[name]) for name in kernel.options])
        code = arguments["formula"].code if kernel.needs_formula else ""
        key = (name, block.dimension, options, code)
        if key not in self._launchers:
            if any(value not in OPTIONS[option] for option, value in zip(kernel.options, options, strict=True)):
                raise TypeError(f"{name}: the template arguments {options} are not among those checked")
            self._launchers[key] = self.prepare(Variant(kernel, block.dimension, options, code))
        return self.watch(kernel, self._launchers[key](block, arguments, values), values)

    def watch(self, kernel: Kernel, task: Task, values: list[Any]) -> Task:
        """A profiler replaces this, to time each launch."""
        return task

    def _check(self, kernel: Kernel, arguments: dict[str, Any]) -> tuple[list[Any], dict[str, str]]:
        """CuPy and ctypes would reinterpret a wrong argument silently. Returns the values, and the real types met."""
        if not kernel.keywords.issuperset(arguments):
            raise TypeError(f"{kernel.name}: has no parameter {', '.join(arguments.keys() - kernel.keywords)}")
        values, array_type, given = [], self.xp.ndarray, arguments.get
        types: dict[str, str] = {}
        for name, kind, pointer, _, optional, struct, member in kernel.parameters:
            value = getattr(given(struct), member, None) if struct else given(name)
            if not pointer:
                valid = isinstance(value, _SCALARS[kind])
            elif isinstance(value, array_type):
                found = _ELEMENTS.get(value.dtype.num, "") if value.flags.c_contiguous else None
                valid = found == kind or (kind not in DTYPES and found == types.setdefault(kind, found or "?"))
            else:
                valid = optional and value is None
            if not valid:
                got = f"{type(value).__module__}.{type(value).__name__} {getattr(value, 'dtype', '')}"
                wanted = f"a contiguous {self.name} array of {kind}" if pointer else kind
                raise TypeError(f"{kernel.name}: {name} must be {wanted}, got {got}")
            values.append(value)
        return values, types
