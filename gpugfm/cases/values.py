"""The values of a case file: numbers, formulas in its parameters, and files beside it."""

import graphlib
import keyword
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, brief, choose
from ..model import Formula, allowed_names, finite
from ..model.formula import VARIABLES, constant
from ..model.parser import RESERVED, parse
from ..model.shapes import Image, Mesh
from .spheres import read_spheres

MOST_PARAMETERS = 1000


def entries(key: str, table: Any, required: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{key}: expected a table with {', '.join(required)}, got {brief(table)}.")
    for name in table:
        choose(key, name, [*required, *optional])
    for name in required:
        if name not in table:
            raise InputError(f"{key}.{name}: is missing.")
    return table


class Values:
    def __init__(self, parameters: dict[str, Any], folder: Path) -> None:
        self.folder = folder
        self.parameters: dict[str, Formula] = {}
        self.errors: list[str] = []
        if len(parameters) > MOST_PARAMETERS:
            raise InputError(f"parameters: there are more than the limit of {MOST_PARAMETERS}.")
        for name in parameters:
            if not (name.isidentifier() and name.isascii()) or keyword.iskeyword(name) or name in RESERVED:
                raise InputError(f"parameters: {brief(name)} is taken, or is not a plain name. Choose another.")
        word = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
        uses = {name: set(word.findall(str(value))) & set(parameters) for name, value in parameters.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise InputError(f"parameters: {' and '.join(error.args[1][1:])} are defined in a circle.") from None
        size = 0
        for name in order:
            self.parameters[name] = self.formula(f"parameters.{name}", parameters[name], VARIABLES)
            if (size := size + len(self.parameters[name].steps)) > 200_000:
                raise InputError("parameters: together they need more than the limit of 200000 operations.")

    def attempt(self, read: Callable[..., Any], *arguments: Any) -> Any:
        """Notes an error and goes on, so that the user sees them all at once."""
        try:
            return read(*arguments)
        except InputError as error:
            self.errors.append(str(error))
            return None

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError("\n".join(dict.fromkeys(self.errors)))

    def formula(self, key: str, value: Any, allowed: Collection[str] = ()) -> Formula:
        return parse(key, value, allowed, self.parameters) if isinstance(value, str) else constant(finite(key, value))

    def number(self, key: str, value: Any) -> Any:
        """A number or a list of them. None stays None."""
        if isinstance(value, list):
            return [self.single(key, entry) for entry in value]
        return self.single(key, value)

    def single(self, key: str, value: Any) -> float | None:
        if value is None:
            return None
        number = self.formula(key, value).constant
        if number is None:
            raise InputError(f"{key}: must be a constant, but {brief(value)} varies.")
        return number

    def path(self, key: str, value: Any) -> Path:
        if not isinstance(value, str) or "\0" in value or "\ufffd" in value:
            raise InputError(f"{key}: expected a file's path, in a case file saved as UTF-8, got {brief(value)}.")
        return self.folder / value.replace("\\", "/")

    def field(self, key: str, value: Any, allowed: Collection[str], nested: bool = False) -> Any:
        if isinstance(value, list) and not nested:
            return tuple(self.field(f"{key}[{k}]", entry, allowed, nested=True) for k, entry in enumerate(value))
        if isinstance(value, dict):
            path = self.path(key, entries(key, value, ["array"])["array"])
            try:
                return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
            except Exception as error:  # NumPy fails in many ways on a damaged file
                raise InputError(f"{key}: cannot read {str(path)!r} as .npy: {brief(str(error), 200)}.") from None
        formula = self.formula(key, value, allowed)
        return formula if formula.constant is None else formula.constant

    def level_set(self, value: Any, dimension: int) -> Any:
        key = "level_set"
        if not isinstance(value, dict) or "array" in value:
            return self.field(key, value, allowed_names(key, dimension), nested=True)
        if "mesh" in value:
            entries(key, value, ["mesh"], ["scale"])
            return Mesh(self.path(key, value["mesh"]), finite(key, self.single(f"{key}.scale", value.get("scale", 1))))
        if "image" in value:
            entries(key, value, ["image"], ["threshold", "label", "smooth", "shape", "dtype"])
            numbers = {name: self.number(f"{key}.{name}", value.get(name)) for name in ("threshold", "label", "shape")}
            words = {"smooth": value.get("smooth", True), "dtype": value.get("dtype")}
            return Image(self.path(key, value["image"]), **numbers, **words)
        entries(key, value, ["spheres"], ["mesh", "image", "array"])
        return read_spheres(self.path(key, value["spheres"]), dimension)
