"""The kernels through a C++ compiler: OpenMP over tiles of rows, and SIMD along each row."""

import ctypes
import hashlib
import itertools
import math
import mmap
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import BackendError
from ..model.formula import C_FUNCTIONS
from .base import Backend, Launcher, Task
from .catalog import Variant
from .layout import Array, Layout

_FLAGS = "-std=c++17 -O3 -fno-math-errno -fno-trapping-math -fno-exceptions -Wno-psabi -shared -fPIC"
# Tried in turn: not every compiler knows the processor, or has OpenMP.
_NATIVE = ["-fopenmp", "-march=native", "-mprefer-vector-width=512"]
_TUNINGS = [
    [*_NATIVE, "-nodefaultlibs", "-Wl,--no-as-needed", "-lgomp", "-lm", "-lc"],  # the C++ library takes long to link
    _NATIVE,
    ["-fopenmp", "-mcpu=native"],
    ["-fopenmp"],
    ["-fopenmp-simd"],
]
# Declaring these takes a tenth of the time that <math.h> takes to compile.
MATH = "".join(f'extern "C" double {name}({", ".join(["double"] * n)}) noexcept;\n' for name, n in C_FUNCTIONS.items())
_first_byte = ctypes.c_char.from_buffer
_SCALARS: dict[str, Any] = {"double": ctypes.c_double, "int": ctypes.c_int, "Index": ctypes.c_longlong}

# A tile is a few rows of a few planes, so that a stencil's planes stay in the cache.
_NODE_LAUNCHER = """
static void tile({variant.declaration}, int plane_from, int plane_to, int row_from, int row_to) {{
  constexpr int D = {variant.dimension};
  const FlushSubnormals flush;
  const int from = b.begin[D - 1], to = b.end[D - 1];
  for (int plane = plane_from; plane < plane_to; ++plane)
    for (int row = row_from; row < row_to; ++row) {{
      const auto node = [&](int k) {{
        Node<D> node;
        node.i[0] = plane, node.i[D - 2] = row, node.i[D - 1] = k;
        node.at = plane * b.stride[0] + row * b.stride[D - 2] + k;
        return node;
      }};
      {row}
    }}
}}
static void run({variant.declaration}) {{
  constexpr int D = {variant.dimension}, PLANES = 16, ROWS = D == 3 ? 32 : 16;
  const int from = D == 3 ? b.begin[0] : 0, to = D == 3 ? b.end[0] : 1;
#pragma omp parallel for collapse(2) schedule(dynamic) if (b.size > LEAST_PARALLEL)
  for (int plane = from; plane < to; plane += PLANES)
    for (int row = b.begin[D - 2]; row < b.end[D - 2]; row += ROWS)
      tile({names}, plane, min_of(plane + PLANES, to), row, min_of(row + ROWS, b.end[D - 2]));
}}
"""
_ROWS = {
    "Run": "{variant.call}(b, Run<D>{{node(from), to - from}}, {variant.arguments});",
    "Node": "INDEPENDENT for (int k = from; k < to; ++k) {variant.call}(b, node(k), {variant.arguments});",
    # Whole vectors only. The stride of a short row's loop is hidden, to keep it scalar and quick to compile.
    "PURE": """for (int k = from; k < to; k += 16) {{
        if (to - from < 16) {{
          for (int j = from; j < to; j += opaque_one) {variant.call}(b, node(j), {variant.arguments});
          break;
        }}
        const int first = min_of(k, to - 16);
        NO_UNROLL INDEPENDENT for (int j = 0; j < 16; ++j) {variant.call}(b, node(first + j), {variant.arguments});
      }}""",
}
_ITEM_LAUNCHER = """
static void part({variant.declaration}, Index from, Index to) {{
  const FlushSubnormals flush;
  for (Index at = from; at < to; at += {width}) {variant.call}(b, {over}{{at, count}}, {variant.arguments});
}}
static void run({variant.declaration}) {{
  const Index step = clamp<Index>(count / 32 / {width}, 1, 2048 / {width}) * {width};
#pragma omp parallel for schedule(dynamic) if ({parallel} && count > 1 && b.size > LEAST_PARALLEL)
  for (Index from = 0; from < count; from += step) part({names}, from, min_of(from + step, count));
}}
"""
_SUPPORT = """
// The far tails of a diffusing field are subnormal, and those are a hundred times slower on x86.
struct FlushSubnormals {
#ifdef __x86_64__
  unsigned before = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(before); }
#else
  FlushSubnormals() {}
#endif
};
constexpr Index LEAST_PARALLEL = 8192;  // nodes: on fewer, waking the threads costs more than they save
static volatile int opaque_one = 1;
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif
"""


def program(variant: Variant) -> str:
    """The whole C++ text of a variant, with `launch` as its entry."""
    kernel = variant.kernel
    names = ", ".join(["b", *(p.name for p in kernel.parameters)])
    row = (_ROWS.get(kernel.mark) or _ROWS.get(kernel.over, "")).format(variant=variant)
    width = "WIDTH" if kernel.over == "Items" else 1
    template, parallel = _NODE_LAUNCHER if kernel.over_nodes else _ITEM_LAUNCHER, int(kernel.mark != "ORDERED")
    launcher = template.format(variant=variant, names=names, over=kernel.over, row=row, width=width, parallel=parallel)
    entry = f'extern "C" void launch({variant.declaration.replace("Block ", "Block& ")}) {{ run({names}); }}\n'
    return MATH + variant.source + _SUPPORT + launcher + entry


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="gpugfm-")


def cache_folder() -> Path:
    """Where compiled kernels are kept, or a folder for this run alone if that cannot be written."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("GPUGFM_CACHE") or os.path.join(base, "gpugfm"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(_private_folder().name)
    return folder if os.access(folder, os.W_OK) else Path(_private_folder().name)


@cache
def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(20_000).split("\n\n")[0].splitlines()
    except OSError:
        return platform.machine() + platform.processor()
    return "".join(line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part")))


def build(command: Sequence[str], source: str) -> ctypes.CDLL:
    """Compiles once per source, command and processor. Safe when several runs start at once."""
    stamp = os.stat(command[0])
    digest = hashlib.sha256(repr((source, list(command), stamp.st_mtime, stamp.st_size, _processor())).encode())
    library = cache_folder() / f"{digest.hexdigest()[:32]}.so"
    try:
        # The loader crashes on a truncated library, so check its length against the record at its end.
        data = library.read_bytes()
        if data[-8:] == (len(data) - 8).to_bytes(8, "little"):
            return ctypes.CDLL(str(library))
    except OSError:
        pass
    try:
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            fresh = Path(folder) / "kernel.so"
            done = subprocess.run(
                [*command, "-x", "c++", "-", "-o", str(fresh)],
                input=source,
                capture_output=True,
                text=True,
                start_new_session=True,  # an interrupt is for the run to handle, not the compiler
            )
            if done.returncode:
                raise BackendError(f"{command[0]} could not compile a kernel: {done.stderr.strip()[:2000]}")
            with fresh.open("ab") as file:
                file.write(fresh.stat().st_size.to_bytes(8, "little"))
            os.replace(fresh, library)
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise BackendError(f"Cannot build in {library.parent}: {error}. Set GPUGFM_CACHE elsewhere.") from None


def find_compiler() -> list[str]:
    """The command of the first compiler and tuning that build a library here."""
    asked = shlex.split(os.environ.get("CXX", ""))
    failure = f"the compiler {asked[0]!r} named by CXX was not found" if asked else "no C++ compiler was found"
    for name, *extra in [asked] if asked else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(name):
            for tuning in _TUNINGS:
                command = [path, *extra, *_FLAGS.split(), *tuning]
                try:
                    build(command, 'extern "C" void f(int* a) {\n#pragma omp parallel\nif constexpr (true) *a = 0;\n}')
                    return command
                except BackendError as error:
                    failure = str(error)[:300]
    raise BackendError(f"The cpu backend cannot run: {failure}. Install g++ or clang++, or set CXX.")


class CpuBackend(Backend):
    name = "cpu"
    runs_in_order = True

    def __init__(self) -> None:
        super().__init__()
        self.command = find_compiler()
        self._places = itertools.count(0, 9 * 64)
        # glibc keeps freed blocks up to the size of the largest that it has unmapped, at most 32 MB. Without
        # this one, which is never touched, each step would fault in the pages of its lists afresh.
        np.empty(2**25 - 8192, np.uint8)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Each field starts at another place in a page, or a kernel's streams would compete for the same cache sets."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        memory = np.zeros(size + 4096, dtype=np.uint8)
        start = (next(self._places) - _address(memory)) % 4096
        return memory[start : start + size].view(dtype).reshape(shape)

    def seldom_used(self, part: Array) -> None:
        """NumPy asks Linux for huge pages, of which the first write takes up a whole one."""
        if hasattr(mmap, "MADV_NOHUGEPAGE") and part.nbytes > 16 * mmap.PAGESIZE:
            start = ctypes.c_void_p(_address(part) // mmap.PAGESIZE * mmap.PAGESIZE)
            ctypes.CDLL(None).madvise(start, ctypes.c_size_t(part.nbytes), mmap.MADV_NOHUGEPAGE)

    def command_for(self, variant: Variant) -> list[str]:
        return self.command + ["-fno-tree-vectorize"] * (variant.kernel.mark == "BRANCHY")

    def prepare(self, variant: Variant) -> Launcher:
        began = time.perf_counter()
        function = build(self.command_for(variant), program(variant)).launch
        self.compile_seconds += time.perf_counter() - began
        parameters = variant.kernel.parameters
        function.restype = None
        by_value = [not p.pointer and _SCALARS.get(p.type) for p in parameters]
        function.argtypes = [kind or ctypes.c_void_p for kind in (None, *by_value)]
        arrays = [k for k, p in enumerate(parameters) if p.pointer]
        blocks = [k for k, p in enumerate(parameters) if p.type == "Block"]

        def bind(block: Layout, arguments: dict[str, Any], values: list[Any]) -> Task:
            for k in arrays:
                if values[k] is not None:
                    values[k] = _address(values[k])
            for k in blocks:
                values[k] = values[k].address
            task = partial(function, block.address, *values)
            task.__dict__["keeps_alive"] = block, arguments
            return task

        return bind


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(_first_byte(array))  # three times as fast as the attribute
    except (TypeError, ValueError):  # it is read-only or empty
        return int(array.ctypes.data)
