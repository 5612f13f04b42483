"""Evaluates a user's fields on a block: on all its nodes, or at a list of points."""

from typing import Any

import numpy as np

from ..errors import GpugfmError, InputError
from ..model.fields import Field, components
from ..model.formula import VARIABLES, Formula, by_phase
from ..model.grid import Grid
from .base import Array
from .block import Block
from .cuda import import_cupy
from .split import scatter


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
            scatter(self.block, module.broadcast_to(field.array, self.grid.shape), self._arrays[field])
        return self._arrays[field]

    def forget(self, field: Field) -> None:
        self._arrays.pop(field, None)

    def call(self, field: Field, variables: dict[str, Any], shape: tuple[int, ...], count: int = 1) -> list[Array]:
        """Calls a user's function with the variables that it declares, for `count` results."""
        assert field.function
        try:
            result = field.function(**{name: variables[name] for name in field.variables})
        except (GpugfmError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"{field.key}: the callable failed with {type(error).__name__}: {error}") from error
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

    def variables(
        self, coordinates: Any, time: Any, phi: Array = None, normal: Array = None, u: Array = None
    ) -> dict[str, Any]:
        # Copies, since a callable may change its arguments in place.
        named = dict(zip(VARIABLES, coordinates, strict=False), t=time, phi=None if phi is None else phi.copy())
        if normal is not None:
            named.update(zip(("nx", "ny", "nz"), normal.copy(), strict=False))
        if u is not None:
            u = u.copy()
            named.update(zip(("u0", "u1", "u2"), u, strict=False), u=u if len(u) > 1 else u[0])
        return named

    def call_on_nodes(
        self, field: Field, time: float, phi: Array = None, u: Array = None, count: int = 1
    ) -> list[Array]:
        block, xp = self.block, self.xp
        lines = [axis.lower + xp.arange(axis.start, axis.stop, dtype=np.float64) * axis.spacing for axis in block.axes]
        phi = block.view(phi) if "phi" in field.variables else None
        u = block.view(u) if field.reads_u else None
        return self.call(
            field, self.variables(xp.meshgrid(*lines, indexing="ij"), time, phi, None, u), block.extent, count
        )

    def on_nodes(self, field: Field, time: float, out: Array, phi: Array = None, u: Array = None) -> None:
        """Writes the field to the owned nodes of `out`."""
        if field.constant is not None:
            self.block.view(out)[...] = field.constant
        elif field.formula:
            self.block.run("formula_on_nodes", time, phi, u, out, formula=field.formula)
        elif field.function:
            self.block.view(out)[...] = self.call_on_nodes(field, time, phi, u)[0]
        else:
            out[...] = self.array(field)

    def by_phase(self, inside: Field, outside: Field, time: float, out: Array, phi: Array) -> None:
        """Writes each side's field to its own nodes. Neither need be finite on the other's."""
        if inside.formula and outside.formula:
            if (inside, outside) not in self._merged:
                self._merged[inside, outside] = by_phase(inside.formula, outside.formula)
            merged = self._merged[inside, outside]
            if merged.constant is not None:
                self.block.view(out)[...] = merged.constant
            else:
                self.block.run("formula_on_nodes", time, phi, None, out, formula=merged)
            return
        other = self.block.zeros()
        self.on_nodes(inside, time, out, phi)
        self.on_nodes(outside, time, other, phi)
        self.xp.copyto(out, other, where=phi > 0)

    def formula_at(
        self, formula: Formula, points: Array, time: Any, phi: Array = None, normal: Array = None, u: Array = None
    ) -> Array:
        count = points.shape[1]
        out = self.xp.empty((len(formula.outputs), count))
        times = (time, None) if isinstance(time, float) else (0.0, time)
        tidy = [
            None if part is None else self.xp.ascontiguousarray(part)
            for part in (self.block.wrapped(points), phi, normal, u)
        ]
        self.block.run("formula_at_points", count, tidy[0], *times, *tidy[1:], out, formula=formula)
        return out

    def at(
        self,
        field: Field,
        points: Array,
        time: Any,
        phi: Array = None,
        normal: Array = None,
        u: Array = None,
        order: int = 4,
    ) -> Array:
        """The field at positions in cells, one row per axis. `time` is a number or one per point.

        An array is interpolated over `order` nodes per axis; 2 keeps a coefficient positive.
        """
        count = points.shape[1]
        if field.constant is not None or not count:
            return self.xp.full(count, field.constant or 0.0)
        if field.formula:
            return self.formula_at(field.formula, points, time, phi, normal, u)[0]
        if field.function:
            return self.call(field, self.variables(self.block.coordinates(points), time, phi, normal, u), (count,))[
                0
            ].copy()
        return self.block.interpolate(self.array(field), points, order)


def _kind(value: object) -> str:
    return str(getattr(value, "dtype", type(value).__name__))
