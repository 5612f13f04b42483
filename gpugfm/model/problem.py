"""A whole problem, checked when it is made."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, get_args

from ..errors import InputError, brief, choose
from .checks import finite
from .fields import Field, as_field, components
from .grid import AXES, Grid
from .physics import Dirichlet, FieldLike, Jump, Melting, Periodic, Phase, Surface, Wall
from .shapes import Shape

PHASES = ("inside", "outside")
_PER_COMPONENT = {"initial", "source", "flux", "value", "ambient"}
_NUMBERS = {"anisotropy", "angle"}
_NO_JUMP, _COLD_WALLS = Jump(), Dirichlet(0)
_VOID = Phase(mu=0)  # stands in for a side that is not solved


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


class ValidatedProblem:
    """The problem's phases, law and walls again, with a `Field` for each value, or a tuple with one per component."""

    def __init__(self, problem: "Problem") -> None:
        self.grid, self.start = problem.grid, problem.start
        self.fields: dict[str, tuple[Field, ...]] = {}  # as given, by a checkpoint's keys, such as `walls.x_low.value`
        given = [name for name in PHASES if getattr(problem, name)]
        self.solved = given[0] if len(given) == 1 else None  # the side that is, if only one is
        self._counted: tuple[str, int] | None = None
        names, resolved = wall_names(self.grid.dimension), _resolve_walls(problem.walls, self.grid.dimension)
        parts = [(name, name, getattr(problem, name) or _VOID) for name in (*PHASES, "interface")]
        parts += [(f"walls.{name}", f"walls.{key}", wall) for name, (key, wall) in zip(names, resolved, strict=True)]
        for part in parts:
            self._read(*part)
        self.vector = self._counted is not None
        self.components = self._counted[1] if self._counted else 1
        checked = [self._with_fields(prefix, part) for prefix, _, part in parts]
        self.inside: Phase = checked[0]
        self.outside: Phase = checked[1]
        self.law: Jump | Melting | Surface = checked[2]
        self.walls: list[Wall] = checked[3:]
        self.velocity = velocity_fields(problem.velocity, self.grid, self.components)
        self.level_set: Field | Shape = problem.level_set
        if isinstance(problem.level_set, Shape):
            problem.level_set._check(self.grid)  # noqa: SLF001
        else:
            allowed = allowed_names("level_set", self.grid.dimension)
            self.level_set = as_field("level_set", problem.level_set, self.grid, allowed)
            self.fields["level_set"] = (self.level_set,)
        self.prescribed = isinstance(self.level_set, Field) and "t" in self.level_set.variables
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
                    raise InputError("{}: has {} components, but {} has {}.".format(key, len(parts), *self._counted))
            allowed = allowed_names(key, self.grid.dimension)
            labelled = [(key, value)] if parts is None else [(f"{key}[{k}]", one) for k, one in enumerate(parts)]
            fields = tuple(as_field(one_key, one, self.grid, allowed) for one_key, one in labelled)
            if fields[0].constant is not None:
                fields[0].check_sign(fields[0].constant)
            elif fields[0].array is not None:
                fields[0].check_sign(float(fields[0].array.min()))
            self.fields[f"{prefix}.{name}"] = fields

    def _with_fields(self, prefix: str, part: Any) -> Any:
        values = {}
        for name in vars(part).keys() - _NUMBERS:
            given = self.fields[f"{prefix}.{name}"]  # a single field serves every component
            values[name] = given * (self.components // len(given)) if name in _PER_COMPONENT else given[0]
        return dataclasses.replace(part, **values)

    def _check_melting(self, law: Melting) -> None:
        finite("interface.angle", law.angle)
        if not 0 <= finite("interface.anisotropy", law.anisotropy) < 1 / 15:
            raise InputError("interface.anisotropy: must lie in [0, 1/15). Beyond that the crystal grows corners.")
        if law.anisotropy and law.capillarity.constant == 0:
            warnings.warn("interface.anisotropy: ignored, since there is no capillarity.", stacklevel=5)
        for phase in (self.inside, self.outside):
            if phase.mu.constant == 0:
                advice = "For one phase, start the other at the melting point."
                raise InputError(f"{phase.mu.key}: must be positive with Melting. {advice}")
        if self.components > 1:
            raise InputError("interface: Melting needs a scalar u, the temperature.")
        if self.prescribed:
            raise InputError("level_set: names t, which prescribes the interface, but Melting moves it.")


@dataclass(frozen=True, eq=False)
class Problem:
    """rho (u_t + V . grad u) - div(mu grad u) = f on both sides of the interface `level_set` = 0."""

    grid: Grid
    level_set: FieldLike
    inside: Phase | None
    outside: Phase | None
    velocity: FieldLike = None
    interface: Jump | Melting | Surface = _NO_JUMP
    walls: Wall | Mapping[str, Wall] = _COLD_WALLS
    start: float = 0
    _validated: ValidatedProblem = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.inside is None and self.outside is None:
            raise InputError("inside, outside: both are None, so there is nothing to solve.")
        sides = {name: (Phase,) for name in PHASES if getattr(self, name) is not None}
        laws, why = (Jump, Melting), " Dirichlet, Neumann and Robin need inside=None or outside=None."
        if len(sides) == 1:
            laws, why = get_args(Surface), " With one side None, the interface is the other's wall."
        for key, kinds in {"grid": (Grid,), **sides, "interface": laws}.items():
            if not isinstance(getattr(self, key), kinds):
                names, advice = " or ".join(kind.__name__ for kind in kinds), why * (key == "interface")
                raise InputError(f"{key}: expected a {names}, got {brief(getattr(self, key))}.{advice}")
        object.__setattr__(self, "start", finite("start", self.start))
        if isinstance(self.walls, Mapping):
            object.__setattr__(self, "walls", MappingProxyType(dict(self.walls)))
        object.__setattr__(self, "_validated", ValidatedProblem(self))

    def __reduce__(self) -> tuple[Any, ...]:
        walls = dict(self.walls) if isinstance(self.walls, Mapping) else self.walls
        parts = (self.grid, self.level_set, self.inside, self.outside, self.velocity, self.interface)
        return Problem, (*parts, walls, self.start)


def validated(problem: object) -> ValidatedProblem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}.")
    return problem._validated  # noqa: SLF001
