"""A problem as plain data, to store and to compare."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..model import (
    PHASES,
    Field,
    Formula,
    Grid,
    NavierStokes,
    NoSlip,
    Outflow,
    Problem,
    Slip,
    ValidatedFlow,
    physics,
    shapes,
    validated,
    wall_names,
)
from ..model.formula import OPERATIONS, Builder

_KINDS = {kind.__name__: kind for kind in (physics.Jump, physics.Melting, Slip, Outflow, *get_args(physics.Wall))}
_FLOW_NUMBERS = ("density", "viscosity", "surface_tension", "gravity")
_GRID = ("lower", "upper", "cells")
_SHAPES = {kind.__name__: kind for kind in (shapes.Mesh, shapes.Image, shapes.Spheres)}


class Description:
    """`entries` is JSON by dotted key. An array appears there as a digest, and in `arrays` under it."""

    def __init__(self, problem: Problem) -> None:
        self.arrays: dict[str, Any] = {}
        checked, grid = validated(problem), problem.grid
        self.entries: dict[str, Any] = {f"grid.{name}": list(getattr(grid, name)) for name in _GRID}
        if grid.axisymmetric:
            self.entries["grid.axisymmetric"] = True
        self.entries |= {"start": problem.start, "components": checked.components if checked.vector else None}
        self.entries |= {key: self.fields(fields) for key, fields in checked.fields.items()}
        self.entries |= {"velocity": self.fields(checked.velocity), "interface": type(checked.law).__name__}
        for name, wall in zip(wall_names(grid.dimension), checked.walls, strict=True):
            self.entries[f"walls.{name}"] = type(wall).__name__
        if checked.flow:
            self._add_flow(checked.flow, wall_names(grid.dimension))
        if checked.solved:
            self.entries["solved"] = checked.solved
        if isinstance(checked.law, physics.Melting):
            self.entries |= {f"interface.{name}": float(getattr(checked.law, name)) for name in ("anisotropy", "angle")}
        if isinstance(shape := checked.level_set, shapes.Shape):
            parts = {name: self._array(value) for name, value in shape._stored().items()}  # noqa: SLF001
            self.entries["level_set"] = {"shape": type(shape).__name__, "parts": parts}

    def _add_flow(self, flow: ValidatedFlow, names: list[str]) -> None:
        self.entries |= {f"flow.{name}": np.array(getattr(flow, name)).tolist() for name in _FLOW_NUMBERS}
        self.entries |= {f"flow.{name}": self.fields(getattr(flow, name)) for name in ("force", "initial")}
        for name, wall in zip(names, flow.walls, strict=True):
            self.entries[f"flow.walls.{name}"] = type(wall).__name__
            if isinstance(wall, NoSlip):
                self.entries[f"flow.walls.{name}.velocity"] = self.fields(wall.velocity)

    def _array(self, array: Any) -> str:
        array = np.asarray(array.get() if hasattr(array, "__cuda_array_interface__") else array, order="C")
        digest = hashlib.sha256(str(array.shape).encode() + array.tobytes()).hexdigest()[:32]
        self.arrays[digest] = array
        return digest

    def _field(self, field: Field) -> Any:
        if field.formula:
            return {"formula": list(map(list, field.formula.steps))} if field.constant is None else field.constant
        return {"callable": sorted(field.variables)} if field.function else {"array": self._array(field.array)}

    def fields(self, fields: tuple[Field, ...]) -> list[Any]:
        return list(map(self._field, fields))


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def show(value: Any) -> str | None:
        plain = value if isinstance(value, list) else [value]
        return None if any(isinstance(part, dict) for part in plain) else ", ".join(map(str, plain)) or "none"

    changed = []
    for key in sorted(stored.keys() | given.keys()):
        if stored.get(key) != given.get(key):
            before, after = show(stored.get(key)), show(given.get(key))
            changed.append(f"{key} (from {before} to {after})" if before and after else key)
    return changed


def _formula(steps: list[Any]) -> Formula:
    """Rebuilt step by step, so that nothing but known operations and numbers comes out of a file."""
    for k, (name, *operands) in enumerate(steps):
        if name in OPERATIONS and (len(operands) != OPERATIONS[name].arity or not all(0 <= j < k for j in operands)):
            raise ValueError("a formula is malformed")
    builder = Builder()
    return builder.finish(*builder.include(Formula(tuple(map(tuple, steps)), (len(steps) - 1,))))


def rebuild_fields(key: str, stored: list[Any], array: Callable[[str], Any]) -> list[Any]:
    if any(isinstance(part, dict) and "callable" in part for part in stored):
        raise InputError(f"{key}: was a callable, which cannot be stored. Give the problem again: load(path, problem).")
    return [
        part if not isinstance(part, dict) else array(part["array"]) if "array" in part else _formula(part["formula"])
        for part in stored
    ]


def rebuild(entries: dict[str, Any], array: Callable[[str], Any]) -> Problem:
    def value(key: str) -> Any:
        if not isinstance(entries[key], list):
            return entries[key]
        parts = rebuild_fields(key, entries[key], array)
        return (
            tuple(parts)
            if len(parts) > 1 or (entries["components"] == 1 and key.endswith("side.initial"))
            else parts[0]
        )

    def vector(key: str) -> Any:
        return value(key) if entries[key] else None

    def part(kind: Any, prefix: str) -> Any:
        return kind(**{field.name: value(f"{prefix}.{field.name}") for field in dataclasses.fields(kind)})

    lower, upper, cells = (entries[f"grid.{name}"] for name in _GRID)
    grid = Grid(lower, upper, cells, entries.get("grid.axisymmetric", False))
    level_set = value("level_set")
    if isinstance(level_set, dict):
        kind: Any = _SHAPES[level_set["shape"]]
        stored, level_set = level_set["parts"], kind.__new__(kind)
        vars(level_set).update({name: array(digest) for name, digest in stored.items()})
    walls = {name: part(_KINDS[entries[f"walls.{name}"]], f"walls.{name}") for name in wall_names(grid.dimension)}
    inside, outside = (part(physics.Phase, name) if entries.get("solved", name) == name else None for name in PHASES)
    velocity = vector("velocity")
    if "flow.density" in entries:
        keys = {name: f"flow.walls.{name}" for name in walls}
        sides = {
            name: NoSlip(vector(f"{key}.velocity")) if entries[key] == "NoSlip" else _KINDS[entries[key]]()
            for name, key in keys.items()
        }
        numbers = {name: entries[f"flow.{name}"] for name in _FLOW_NUMBERS}
        velocity = NavierStokes(**numbers, force=vector("flow.force"), walls=sides, initial=vector("flow.initial"))
    law = part(_KINDS[entries["interface"]], "interface")
    return Problem(grid, level_set, inside, outside, velocity, law, walls, entries["start"])
