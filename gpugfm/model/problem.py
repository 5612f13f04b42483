"""A whole problem, checked when it is made."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from ..errors import InputError, brief, choose
from .checks import finite
from .fields import Field, as_field, components
from .grid import AXES, Grid
from .physics import Dirichlet, FieldLike, Jump, Melting, Periodic, Phase, Wall
from .shapes import Shape

PHASES = ("inside", "outside")
_PER_COMPONENT = {"initial", "source", "flux", "value", "ambient"}
_POSITIVE = {"rho", "mu", "partition", "latent_heat"}
_NOT_NEGATIVE = {"decay", "resistance", "coefficient", "capillarity"}
_NUMBERS = {"anisotropy", "angle"}
_NO_JUMP, _COLD_WALLS = Jump(), Dirichlet(0)


def wall_names(dimension: int) -> list[str]:
    """In the order of a node's arms."""
    return [f"{axis}_{end}" for axis in AXES[:dimension] for end in ("low", "high")]


def allowed_names(key: str, dimension: int, count: int = 1) -> list[str]:
    """The variables that the field with this key may name, where u has `count` components."""
    names = [*AXES[:dimension], "t"]
    if key.startswith("walls") or ".source" in key:
        return [*names, "phi"]
    if key.startswith("interface"):
        return names + ["n" + axis for axis in AXES[:dimension]]
    if key.startswith("velocity"):
        return names + ["u"] * (count == 1) + ["u0", "u1", "u2"][:count]
    return names


def check_range(key: str, least: float) -> None:
    """Refuses a coefficient whose least value has the wrong sign."""
    name = key.rsplit(".", 1)[-1]
    if name in _POSITIVE and least <= 0:
        raise InputError(f"{key}: must be positive, but reaches {least:g}.")
    if name in _NOT_NEGATIVE and least < 0:
        raise InputError(f"{key}: must not be negative, but reaches {least:g}.")


def velocity_fields(value: Any, grid: Grid, count: int) -> tuple[Field, ...]:
    """One field per axis, or a single callable that returns them all, or none for no flow."""
    if value is None:
        return ()

    def read(key: str, part: Any) -> Field:
        # A callable may take a vector u whole. A formula must name a component.
        names = allowed_names(key, grid.dimension, count) + ["u"] * (count > 1 and callable(part))
        return as_field(key, part, grid, names)

    parts = components(value, grid)
    if parts is None and callable(value):
        return (read("velocity", value),)
    if parts is None or len(parts) != grid.dimension:
        raise InputError(f"velocity: expected {grid.dimension} components, one per axis, got {brief(value)}.")
    return tuple(read(f"velocity[{a}]", part) for a, part in enumerate(parts))


def _resolve_walls(walls: object, dimension: int) -> list[tuple[str, Wall]]:
    """Each wall's condition, with the key that the user gave it under."""
    names = wall_names(dimension)
    given = dict(walls) if isinstance(walls, Mapping) else {"all": walls}
    for key, wall in given.items():
        choose("walls", key, ["all", *AXES[:dimension], *names])
        if not isinstance(wall, Wall):
            raise InputError(f"walls.{key}: expected Dirichlet, Neumann, Robin or Periodic, got {brief(wall)}.")
    keys = [next((key for key in (name, name[0]) if key in given), "all") for name in names]
    resolved: list[tuple[str, Any]] = [(key, given.get(key, _COLD_WALLS)) for key in keys]
    for arm, (_, wall) in enumerate(resolved):
        if isinstance(wall, Periodic) and not isinstance(resolved[arm ^ 1][1], Periodic):
            raise InputError(f"walls: {names[arm]} is periodic, so its partner {names[arm ^ 1]} must be periodic too.")
    return resolved


class Statement:
    """A problem's values as checked fields, by keys such as `inside.mu` and `walls.x_low.value`."""

    def __init__(self, problem: "Problem") -> None:
        self.grid, self.law = problem.grid, problem.interface
        self.fields: dict[str, tuple[Field, ...]] = {}
        self._counted: tuple[str, int] | None = None
        resolved = _resolve_walls(problem.walls, self.grid.dimension)
        self.walls = tuple(wall for _, wall in resolved)
        for name in (*PHASES, "interface"):
            self._read(name, name, getattr(problem, name))
        for name, (key, wall) in zip(wall_names(self.grid.dimension), resolved, strict=True):
            self._read(f"walls.{name}", f"walls.{key}", wall)
        self.vector = self._counted is not None
        self.components = self._counted[1] if self._counted else 1
        self.velocity = velocity_fields(problem.velocity, self.grid, self.components)
        self.shape = problem.level_set if isinstance(problem.level_set, Shape) else None
        if self.shape is None:
            allowed = allowed_names("level_set", self.grid.dimension)
            self.fields["level_set"] = (as_field("level_set", problem.level_set, self.grid, allowed),)
        else:
            self.shape._check(self.grid)
        self.prescribed = self.shape is None and "t" in self["level_set"].variables
        self.melting = isinstance(self.law, Melting)
        if isinstance(self.law, Melting):
            self._check_melting(self.law)

    def _read(self, prefix: str, label: str, part: Any) -> None:
        for name in (entry.name for entry in dataclasses.fields(part) if entry.name not in _NUMBERS):
            key, value = f"{label}.{name}", getattr(part, name)
            parts = components(value, self.grid) if name in _PER_COMPONENT else None
            if parts is not None:
                self._counted = self._counted or (key, len(parts))
                if not parts:
                    raise InputError(f"{key}: has no components.")
                if len(parts) != self._counted[1]:
                    raise InputError(
                        f"{key}: has {len(parts)} components, but {self._counted[0]} has {self._counted[1]}."
                    )
            allowed = allowed_names(key, self.grid.dimension)
            labelled = [(key, value)] if parts is None else [(f"{key}[{k}]", one) for k, one in enumerate(parts)]
            fields = tuple(as_field(one_key, one, self.grid, allowed) for one_key, one in labelled)
            if fields[0].constant is not None:
                check_range(key, fields[0].constant)
            elif fields[0].array is not None:
                check_range(key, float(fields[0].array.min()))
            self.fields[f"{prefix}.{name}"] = fields

    def _check_melting(self, law: Melting) -> None:
        finite("interface.angle", law.angle)
        if not 0 <= finite("interface.anisotropy", law.anisotropy) < 1 / 15:
            raise InputError("interface.anisotropy: must lie in [0, 1/15). Beyond that the crystal grows corners.")
        if self.components > 1:
            raise InputError("interface: Melting needs a scalar u, the temperature.")
        if self.prescribed:
            raise InputError("level_set: names t, which prescribes the interface, but Melting moves it.")

    def __getitem__(self, key: str) -> Field:
        return self.fields[key][0]

    def component(self, key: str, k: int) -> Field:
        """A single field serves every component."""
        fields = self.fields[key]
        return fields[k if len(fields) > 1 else 0]

    def is_zero(self, key: str) -> bool:
        return all(one.constant == 0 for one in self.fields.get(key, ()))

    def varies_in_time(self, *names: str) -> bool:
        """Whether a field whose key ends in one of these names depends on t."""
        return any("t" in one.variables for key, all_ in self.fields.items() if key.endswith(names) for one in all_)


@dataclass(frozen=True, eq=False)
class Problem:
    """rho (u_t + V . grad u) - div(mu grad u) = f on both sides of the interface `level_set` = 0."""

    grid: Grid
    level_set: FieldLike
    inside: Phase
    outside: Phase
    velocity: FieldLike = None
    interface: Jump | Melting = _NO_JUMP
    walls: Wall | Mapping[str, Wall] = _COLD_WALLS
    start: float = 0
    _statement: Statement = field(init=False, repr=False)

    def __post_init__(self) -> None:
        expected = {"grid": (Grid,), "inside": (Phase,), "outside": (Phase,), "interface": (Jump, Melting)}
        for key, kinds in expected.items():
            if not isinstance(getattr(self, key), kinds):
                names = " or ".join(kind.__name__ for kind in kinds)
                raise InputError(f"{key}: expected a {names}, got {brief(getattr(self, key))}.")
        object.__setattr__(self, "start", finite("start", self.start))
        if isinstance(self.walls, Mapping):
            object.__setattr__(self, "walls", MappingProxyType(dict(self.walls)))
        object.__setattr__(self, "_statement", Statement(self))

    def __reduce__(self) -> tuple[Any, ...]:
        walls = dict(self.walls) if isinstance(self.walls, Mapping) else self.walls
        parts = (self.grid, self.level_set, self.inside, self.outside, self.velocity, self.interface)
        return Problem, (*parts, walls, self.start)
