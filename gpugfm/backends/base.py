"""What every backend offers, and the checks on each launch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..errors import BackendError
from .catalog import DTYPES, OPTIONS, Kernel, Variant, kernels

if TYPE_CHECKING:
    from .block import Block

Array: TypeAlias = Any  # of NumPy or of CuPy
Task: TypeAlias = Callable[[], object]
Launcher: TypeAlias = Callable[["Block", Sequence[Any], dict[str, Any]], Task]
_REALS = {np.dtype("f4"): "float", np.dtype("f8"): "double"}
_SCALARS: dict[str, Any] = {"double": (float, int), "int": (int, np.integer), "Index": (int, np.integer)}


class Backend(ABC):
    name: str
    xp: Any
    on_device = False
    runs_in_order = False  # whether an ORDERED kernel takes its items in turn, or needs wavefronts

    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self._launchers: dict[tuple[Any, ...], Launcher] = {}

    @abstractmethod
    def _prepare(self, variant: Variant) -> Launcher: ...

    @property
    def sparse(self) -> Any:
        import scipy.sparse

        return scipy.sparse

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype=dtype)

    def seldom_used(self, part: Array) -> None:  # noqa: B027
        """A hint that most of this part of a new array may never be written."""

    def to_host(self, array: Array) -> Any:
        """The array as NumPy's. Not a copy if it is on the host already."""
        return array

    def asarray(self, array: Array) -> Array:
        return np.asarray(array.get() if hasattr(array, "__cuda_array_interface__") else array)

    def synchronize(self) -> None:  # noqa: B027
        """Waits for all launches to end."""

    def shares(self, size: int) -> int:
        """How many partial sums a reduction over `size` entries is split into."""
        return min(256, size // 4096 + 1)

    def free_memory(self) -> int:
        import psutil

        free = int(psutil.virtual_memory().available)
        try:  # a container or a batch job may allow less than the machine has
            with open("/sys/fs/cgroup/memory.max") as limit:
                return min(free, int(limit.read()))
        except (OSError, ValueError):
            return free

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

    def bind(self, name: str, block: "Block", arguments: Sequence[Any], options: dict[str, Any]) -> Task:
        kernel = kernels()[name]
        types = self._check(kernel, arguments)
        if not (block.count if kernel.over_nodes else arguments[0]):
            return lambda: None
        values = tuple([types.get(option) or int(options[option]) for option in kernel.options])
        code = options["formula"].code if kernel.needs_formula else ""
        key = (name, block.dimension, values, code)
        if key not in self._launchers:
            if any(value not in OPTIONS[option] for option, value in zip(kernel.options, values, strict=True)):
                raise TypeError(f"{name}: the template arguments {values} are not among those checked")
            self._launchers[key] = self._prepare(Variant(kernel, block.dimension, values, code))
        return self._launchers[key](block, arguments, options)

    def _check(self, kernel: Kernel, arguments: Sequence[Any]) -> dict[str, str]:
        """CuPy and ctypes would reinterpret a wrong argument silently. Returns the real types met."""
        if len(arguments) != len(kernel.parameters):
            raise TypeError(f"{kernel.name}: takes {len(kernel.parameters)} arguments, got {len(arguments)}")
        types: dict[str, str] = {}
        array_type = self.xp.ndarray
        for p, value in zip(kernel.parameters, arguments, strict=True):
            if not p.pointer:
                valid = hasattr(value, "struct") if p.type == "Block" else isinstance(value, _SCALARS[p.type])
            elif value is None:
                valid = p.optional
            elif valid := isinstance(value, array_type) and value.flags.c_contiguous:
                wanted = p.type if p.type in DTYPES else types.setdefault(p.type, _REALS.get(value.dtype, "double"))
                valid = value.dtype == DTYPES[wanted]
            if not valid:
                got = f"{type(value).__module__}.{type(value).__name__} {getattr(value, 'dtype', '')}"
                wanted = f"a contiguous {self.name} array of {p.type}" if p.pointer else p.type
                raise TypeError(f"{kernel.name}: {p.name} must be {wanted}, got {got}")
        return types
