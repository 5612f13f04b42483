"""The kernels' signatures, read from their source: the one place where they are declared."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ..model.formula import Formula

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the kernels inside the package. A checkout has them beside it.
FOLDER = _PACKAGE / "_kernels" if (_PACKAGE / "_kernels").is_dir() else _PACKAGE.parent / "kernels"

DTYPES: dict[str, np.dtype] = {
    name: np.dtype(code)
    for name, code in {"double": "f8", "float": "f4", "int": "i4", "Index": "i8", "bool": "?"}.items()
}
BLOCK = np.dtype(
    [("size", "i8"), ("stride", "i8", 3), ("spacing", "f8", 3), ("lower", "f8", 3)]
    + [(name, "i4", 3) for name in ("begin", "end", "low", "high", "first", "period")],
    align=True,
)
# Every value that a template parameter may take. The checks compile them all.
OPTIONS: dict[str, tuple[int | str, ...]] = {
    "Real": ("float", "double"),
    "Source": ("float", "double"),
    "AXIS": (0, 1, 2),
    "MODE": (0, 1, 2),
    "COUNT": (1, 2, 3, 4),
    "POINTS": (2, 4),
    "SPAN": (4, 6),
    "DEGREE": (2, 3),
    **dict.fromkeys(("BANDED", "CUBIC", "VARIED", "SCALED", "SLOPES", "UPPER"), (0, 1)),
}
_DECLARATION = re.compile(r"template <int D([^>]*)>\s*(ORDERED|BRANCHY|PURE)? ?KERNEL (\w+)\(const Block& b, ([^)]*)\)")
_PARAMETER = re.compile(r"(const )?(\w+)([*&]?) (\w+)( /\* optional \*/)?")
_INCLUDE = re.compile(r'#include "(.+)"')


@dataclass(frozen=True)
class Parameter:
    name: str
    type: str
    pointer: bool
    const: bool
    optional: bool


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str
    file: str
    options: tuple[str, ...]
    over: str  # what one call covers: a Node, a Run of them, an Item of a list, or a packet of Items
    mark: str  # as kernels/common.cuh explains them
    parameters: tuple[Parameter, ...]

    @property
    def over_nodes(self) -> bool:
        """Or over a list, whose length is then the first parameter."""
        return self.over in ("Node", "Run")

    @property
    def sweeps_grid(self) -> bool:
        return self.over_nodes or self.file in ("linalg/vectors.cu", "linalg/ilu.cu")

    @property
    def needs_formula(self) -> bool:
        return self.file == "backends/formula.cu"


@dataclass(frozen=True)
class Variant:
    """A kernel with its template parameters chosen: one unit of compilation."""

    kernel: Kernel
    dimension: int
    values: tuple[int | str, ...]
    formula_code: str = ""

    @property
    def call(self) -> str:
        return f"{self.kernel.name}<{', '.join(map(str, (self.dimension, *self.values)))}>"

    def type_of(self, parameter: Parameter) -> str:
        return str(dict(zip(self.kernel.options, self.values, strict=True)).get(parameter.type, parameter.type))

    @property
    def declaration(self) -> str:
        """A launcher's parameters."""
        typed = (f"{'const ' * p.const}{self.type_of(p)}{'*' * p.pointer} {p.name}" for p in self.kernel.parameters)
        return ", ".join(["const Block b", *typed])

    @property
    def arguments(self) -> str:
        """What a launcher passes on, after the block and the node or item."""
        return ", ".join(p.name for p in self.kernel.parameters[not self.kernel.over_nodes :])

    @property
    def source(self) -> str:
        """One text with its includes in place, since CuPy's cache does not see an edited header."""
        formula = _text("backends/special.cuh") + self.formula_code if self.formula_code else ""
        return _text("common.cuh") + formula + _text(self.kernel.file)


@cache
def _text(file: str) -> str:
    return _INCLUDE.sub(lambda found: _text(found[1]), (FOLDER / file).read_text(encoding="utf-8"))


def _parameter(text: str) -> Parameter:
    found = _PARAMETER.fullmatch(text)
    assert found, f"cannot read the kernel parameter {text!r}"
    return Parameter(found[4], found[2], found[3] == "*", bool(found[1]), bool(found[5]))


@cache
def kernels() -> dict[str, Kernel]:
    found = {}
    for path in sorted(FOLDER.rglob("*.cu")):
        for templates, mark, name, rest in _DECLARATION.findall(path.read_text(encoding="utf-8")):
            first, *others = (" ".join(part.split()) for part in rest.split(","))
            over = re.findall("Node|Run|Items|Item", first)[0]
            parameters = tuple(map(_parameter, ["Index items", *others] if "Item" in over else others))
            options = tuple(part.split()[-1] for part in templates.split(",")[1:])
            found[name] = Kernel(name, path.relative_to(FOLDER).as_posix(), options, over, mark, parameters)
    return found


def variants(dimension: int, formula: Formula | None = None) -> Iterator[Variant]:
    """Every variant of the fixed kernels or, given a formula, of the kernels about it."""
    for kernel in kernels().values():
        if kernel.needs_formula == (formula is not None):
            choices = (OPTIONS[name][: dimension if name == "AXIS" else None] for name in kernel.options)
            for values in itertools.product(*choices):
                if values[-2:] != ("double", "float"):  # nothing rounds a field down to single precision
                    yield Variant(kernel, dimension, values, formula.code if formula else "")
