"""Evaluates a user's fields on a block: on all its nodes, or at a list of points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import GpugfmError, InputError
from ..model import Field, Formula, Grid, components
from ..model.formula import COMPONENTS, VARIABLES, by_phase
from .block import Array, Block
from .cuda import import_cupy

ON_DEVICE = (
    " On the cuda backend it is given CuPy's arrays, which do not mix with NumPy's arrays or with lists. "
    'Write it with cupy, or as a formula, or choose backend="cpu".'
)


class Sampler:
    def __init__(self, block: Block, grid: Grid) -> None:
        self.block, self.grid, self.xp = block, grid, block.xp
        self._arrays: dict[Field, Array] = {}
        self._merged: dict[tuple[Field, Field], Formula] = {}

    def array(self, field: Field) -> Array:
        """An array field on the block, with its halo."""
        if field not in self._arrays:
            module = np if isinstance(field.array, np.ndarray) else import_cupy()
            self._arrays[field] = self.block.zeros()
            self.block.scatter(module.broadcast_to(field.array, self.grid.shape), self._arrays[field])
        return self._arrays[field]

    def forget(self, field: Field) -> None:
        self._arrays.pop(field, None)

    def _call(self, field: Field, variables: dict[str, Any], shape: tuple[int, ...], count: int) -> list[Array]:
        """Calls a user's function with the variables that it declares, for `count` results."""
        assert field.function
        try:
            result = field.function(**{name: variables[name] for name in field.variables})
        except (GpugfmError, MemoryError):
            raise
        except Exception as error:
            advice = ON_DEVICE * self.block.backend.on_device
            raise InputError(
                f"{field.key}: the callable failed with {type(error).__name__}: {error}{advice}"
            ) from error
        parts = [result]
        if count > 1:
            stacked = getattr(result, "shape", None) == (count, *shape)
            parts = list(result) if stacked else components(result, self.grid) or []
            if len(parts) != count:
                raise InputError(f"{field.key}: the callable must return {count} components, one per axis.")
        arrays = []
        for part in parts:
            array = None if isinstance(part, tuple | list | str | dict | None) else self.block.backend.asarray(part)
            if array is None or array.dtype.kind not in "biuf":
                raise InputError(f"{field.key}: the callable must return real numbers, not {_kind(part)}.")
            if array.ndim and (
                array.ndim != len(shape) or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=True))
            ):
                raise InputError(f"{field.key}: given arrays of shape {shape}, the callable returned {array.shape}.")
            arrays.append(self.xp.broadcast_to(array.astype(np.float64), shape))
        return arrays

    def call_at(self, field: Field, points: Array, time: Any, count: int = 1, **given: Array | None) -> list[Array]:
        variables = _variables(self.block.coordinates(points), time, given)
        return self._call(field, variables, points.shape[1:], count)

    def call_on_nodes(self, field: Field, time: float, count: int = 1, **given: Array | None) -> list[Array]:
        block, xp = self.block, self.xp
        lines = [axis.lower + xp.arange(axis.start, axis.stop, dtype=np.float64) * axis.spacing for axis in block.axes]
        used = {"phi": "phi" in field.variables, "u": field.reads_u}
        views = {name: block.view(values) for name, values in given.items() if values is not None and used[name]}
        return self._call(field, _variables(xp.meshgrid(*lines, indexing="ij"), time, views), block.extent, count)

    def on_nodes(self, field: Field, time: float, out: Array, **given: Array | None) -> None:
        """Writes the field to the owned nodes of `out`. `given` holds `phi` and `u`, where it may name them."""
        if field.constant is not None:
            self.block.view(out)[...] = field.constant
        elif field.formula:
            self.block.run("formula_on_nodes", time=time, out=out, formula=field.formula, **given)
        elif field.function:
            self.block.view(out)[...] = self.call_on_nodes(field, time, 1, **given)[0]
        else:
            out[...] = self.array(field)

    def by_phase(self, inside: Field, outside: Field, time: float, out: Array, phi: Array, u: Array | None) -> None:
        """Writes each side's field to its own nodes. Neither need be finite on the other's."""
        if inside.formula and outside.formula:
            if (inside, outside) not in self._merged:
                self._merged[inside, outside] = by_phase(inside.formula, outside.formula)
            merged = self._merged[inside, outside]
            if merged.constant is not None:
                self.block.view(out)[...] = merged.constant
            else:
                self.block.run("formula_on_nodes", time=time, phi=phi, u=u, out=out, formula=merged)
            return
        with self.block.borrow() as on_outside:
            self.on_nodes(inside, time, out, phi=phi, u=u)
            self.on_nodes(outside, time, on_outside, phi=phi, u=u)
            self.xp.copyto(out, on_outside, where=phi > 0)

    def formula_at(self, formula: Formula, points: Array, time: Any, **given: Array | None) -> Array:
        out = self.xp.empty((len(formula.outputs), points.shape[1]))
        given["points"] = self.block.wrapped(points)
        arguments = {name: self.xp.ascontiguousarray(part) for name, part in given.items() if part is not None}
        when = {"time": time} if isinstance(time, float) else {"time": 0.0, "times": time}
        self.block.run("formula_at_points", count=out.shape[1], out=out, formula=formula, **when, **arguments)
        return out

    def vector_at(self, fields: tuple[Field, ...], points: Array, time: Any, **given: Any) -> Array:
        """Of one field per axis, or of a callable that returns them all."""
        if len(fields) == 1 and points.shape[1]:
            return self.xp.stack(self.call_at(fields[0], points, time, len(points), **given))
        return self.xp.stack([self.at(fields[a % len(fields)], points, time, **given) for a in range(len(points))])

    def vector_on_nodes(self, fields: tuple[Field, ...], time: float, out: Array, **given: Array | None) -> Array:
        if len(fields) == 1:
            for row, values in zip(out, self.call_on_nodes(fields[0], time, len(out), **given), strict=True):
                self.block.view(row)[...] = values
        else:
            for row, field in zip(out, fields, strict=True):
                self.on_nodes(field, time, row, **given)
        return out

    def beyond_box(self, field: Field, points: Array, time: float) -> Array:
        """A formula or a callable at positions that are not brought into a periodic box."""
        block = self.block
        if field.formula:
            out = self.xp.empty((1, points.shape[1]))
            where = {"count": out.shape[1], "points": self.xp.ascontiguousarray(points), "time": time}
            block.run("formula_at_points", **where, out=out, formula=field.formula)
            return out[0]
        coordinates = block.column("lower") + (points + block.column("first")) * block.column("spacing")
        return self._call(field, _variables(coordinates, time, {}), points.shape[1:], 1)[0]

    def briefly_at(self, field: Field, points: Array, time: Any, **given: Any) -> Array | float:
        """As `at`, but a constant stays a number."""
        return self.at(field, points, time, **given) if field.constant is None else field.constant

    def at(self, field: Field, points: Array, time: Any, order: int = 0, **given: Array | None) -> Array:
        """The field at positions in cells, one row per axis. `time` is a number or one per point.

        `given` holds `phi`, `normal` and `u` at the points, where the field may name them. An array is interpolated
        over `order` nodes per axis: by default 4, but 2 for a coefficient, which keeps its sign.
        """
        count = points.shape[1]
        if field.constant is not None or not count:
            return self.xp.full(count, field.constant or 0.0)
        if field.formula:
            return self.formula_at(field.formula, points, time, **given)[0]
        if field.function:
            return self.call_at(field, points, time, 1, **given)[0].copy()
        return self.block.interpolate(self.array(field), points, order or (2 if field.is_coefficient else 4))


def _variables(coordinates: Any, time: Any, given: Mapping[str, Array | None]) -> dict[str, Any]:
    # Copies, since a callable may change its arguments in place.
    copies = {name: values.copy() for name, values in given.items() if values is not None}
    named = dict(zip(VARIABLES, coordinates, strict=False), t=time, phi=copies.get("phi"))
    named.update(zip(("nx", "ny", "nz"), copies.get("normal", ()), strict=False))
    if (u := copies.get("u")) is not None:
        named.update(zip(COMPONENTS, u, strict=False), u=u if len(u) > 1 else u[0], _whole=u)
    return named


def _kind(value: object) -> str:
    return str(getattr(value, "dtype", type(value).__name__))
