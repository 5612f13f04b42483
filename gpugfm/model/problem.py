"""A whole problem, checked when it is made."""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self, get_args

import numpy as np

from ..errors import InputError, brief, choose
from .checks import finite
from .fields import Field, all_zero, as_field, components, read_u
from .flow import NavierStokes, ValidatedFlow
from .formula import COMPONENTS
from .grid import AXES, Grid, has_axis, wall_names
from .physics import Dirichlet, FieldLike, Jump, Melting, Neumann, Periodic, Phase, Surface, Wall
from .shapes import Shape

PHASES = ("inside", "outside")
_PER_COMPONENT = {"initial", "source", "flux", "value", "ambient"}  # these share a matrix
_PER_SPECIES = {"rho", "mu", "decay", "partition", "resistance"}
_MAY_NAME_U = {"source", "mu", "rho", "flux", "neumann", "force"}
_NUMBERS = {"anisotropy", "angle"}
_PLAIN, _NO_JUMP, _COLD_WALLS = Phase(), Jump(), Dirichlet(0)
_VOID = Phase(mu=0)  # stands in for a side that is not solved
Part = tuple[str, str, Any]  # a phase, the law or a wall: its key in a checkpoint, its key as given, and itself


def allowed_names(key: str, dimension: int, count: int = 1) -> list[str]:
    """The variables that the field with this key may name, where u has `count` components."""
    names, last = [*AXES[:dimension], "t"], key.partition("[")[0].rpartition(".")[2]
    if key.startswith("walls") or last == "source" or key.startswith(("flow.force", "flow.initial")):
        names.append("phi")
    if key.startswith("interface"):
        names += ["n" + axis for axis in AXES[:dimension]]
    return (
        [*names, *["u"] * (count == 1), *COMPONENTS[:count]]
        if last in _MAY_NAME_U or key.startswith("velocity")
        else names
    )


def _field(key: str, value: Any, grid: Grid, count: int) -> Field:
    """A callable may take a vector u whole. A formula must name a component."""
    names = allowed_names(key, grid.dimension, count)
    return as_field(key, value, grid, names + ["u"] * (count > 1 and "u0" in names and callable(value)))


def velocity_fields(value: Any, grid: Grid, count: int, key: str = "velocity") -> tuple[Field, ...]:
    """One field per axis, or a single callable that returns them all, or none for no flow."""
    if value is None:
        return ()

    parts = components(value, grid)
    if parts is None and callable(value):
        return (_field(key, value, grid, count),)
    if parts is None or len(parts) != grid.dimension:
        raise InputError(f"{key}: expected {grid.dimension} components, one per axis, got {brief(value)}.")
    return tuple(_field(f"{key}[{a}]", part, grid, count) for a, part in enumerate(parts))


def _resolve_walls(walls: object, grid: Grid) -> list[tuple[str, Wall]]:
    """Each wall's condition, with the key that the user gave it under."""
    names, dimension = wall_names(grid.dimension), grid.dimension
    given = dict(walls) if isinstance(walls, Mapping) else {"all": walls}
    for key, wall in given.items():
        choose("walls", key, ["all", *AXES[:dimension], *names])
        if not isinstance(wall, Wall):
            raise InputError(f"walls.{key}: expected Dirichlet, Neumann, Robin or Periodic, got {brief(wall)}.")
    keys = [next((key for key in (name, name[0]) if key in given), "all") for name in names]
    resolved: list[tuple[str, Any]] = [(key, given.get(key, _COLD_WALLS)) for key in keys]
    if grid.axisymmetric and any(isinstance(wall, Periodic) for _, wall in resolved[:2]):
        raise InputError("walls: x is the radius, so it cannot be periodic. Name the axis that is: {'y': Periodic()}.")
    if has_axis(grid):
        key, wall = resolved[0]
        if key == "x_low" and not (isinstance(wall, Neumann) and not np.any(wall.flux)):
            raise InputError("walls.x_low: is the axis, which takes no condition. For a rod, start x at its radius.")
        resolved[0] = "x_low", Neumann()
    for arm, (_, wall) in enumerate(resolved):
        if isinstance(wall, Periodic) and not isinstance(resolved[arm ^ 1][1], Periodic):
            raise InputError(f"walls: {names[arm]} is periodic, so its partner {names[arm ^ 1]} must be periodic too.")
    return resolved


class ValidatedProblem:
    """The problem's phases, law and walls again, with a `Field` for each value, or a tuple with one per component.

    Components that need matrices of their own are `species`: each is a problem like this, with one component. The
    phases and the law of the whole are then those of the first.
    """

    def __init__(self, problem: "Problem") -> None:
        self.grid, self.start = problem.grid, problem.start
        self.fields: dict[str, tuple[Field, ...]] = {}  # as given, by a checkpoint's keys, such as `walls.x_low.value`
        given = [name for name in PHASES if getattr(problem, name)]
        self.solved = given[0] if len(given) == 1 else None  # the side that is, if only one is
        names, resolved = wall_names(self.grid.dimension), _resolve_walls(problem.walls, self.grid)
        parts = [(name, name, getattr(problem, name) or _VOID) for name in (*PHASES, "interface")]
        parts += [(f"walls.{name}", f"walls.{key}", wall) for name, (key, wall) in zip(names, resolved, strict=True)]
        self._count(parts)
        for part in parts:
            self._read(*part)
        self._take(parts, range(self.components))
        self.flow: ValidatedFlow | None = None
        if isinstance(problem.velocity, NavierStokes):
            periodic = [isinstance(wall, Periodic) for wall in self.walls[::2]]
            self.flow = ValidatedFlow(
                problem.velocity,
                self.grid,
                periodic,
                lambda key, value: velocity_fields(value, self.grid, self.components, key),
            )
        self.velocity = () if self.flow else velocity_fields(problem.velocity, self.grid, self.components)
        self.level_set: Field | Shape = problem.level_set
        if isinstance(problem.level_set, Shape):
            problem.level_set._check(self.grid)  # noqa: SLF001
        else:
            allowed = allowed_names("level_set", self.grid.dimension)
            self.level_set = as_field("level_set", problem.level_set, self.grid, allowed)
            self.fields["level_set"] = (self.level_set,)
        self.prescribed = isinstance(self.level_set, Field) and "t" in self.level_set.variables
        if self.flow and self.prescribed:
            raise InputError("level_set: names t, which prescribes the interface, but NavierStokes moves it.")
        if self.flow and isinstance(self.law, Melting):
            raise InputError("interface: Melting cannot be combined with NavierStokes yet. Give the velocity instead.")
        if isinstance(self.law, Melting):
            self._check_melting(self.law)
        self.nonlinear = any(map(read_u, self.fields.values()))
        data = (fields for key, fields in self.fields.items() if key.rpartition(".")[2] in _PER_COMPONENT)
        self.idle = bool(self.flow) and all(map(all_zero, data))  # whether u is zero for ever, beside a solved flow
        self.species = [self]
        differ = any(len(fields) > 1 for key, fields in self.fields.items() if key.rpartition(".")[2] in _PER_SPECIES)
        if self.components > 1 and (differ or self.nonlinear):
            self.species = [copy.copy(self)._take(parts, range(k, k + 1)) for k in range(self.components)]  # noqa: SLF001

    def _count(self, parts: list[Part]) -> None:
        counted: tuple[str, int] | None = None
        for _, label, part in parts:
            for name in (name for name in vars(part) if name in _PER_COMPONENT | _PER_SPECIES):
                if (entries := components(getattr(part, name), self.grid)) is not None:
                    key, counted = f"{label}.{name}", counted or (f"{label}.{name}", len(entries))
                    if not entries:
                        raise InputError(f"{key}: has no components.")
                    if len(entries) != counted[1]:
                        raise InputError("{}: has {} components, but {} has {}.".format(key, len(entries), *counted))
        self.vector, self.components = counted is not None, counted[1] if counted else 1

    def _read(self, prefix: str, label: str, part: Any) -> None:
        for name in (entry.name for entry in dataclasses.fields(part) if entry.name not in _NUMBERS):
            key, value = f"{label}.{name}", getattr(part, name)
            parts = components(value, self.grid) if name in _PER_COMPONENT | _PER_SPECIES else None
            labelled = [(key, value)] if parts is None else [(f"{key}[{k}]", one) for k, one in enumerate(parts)]
            fields = tuple(_field(one_key, one, self.grid, self.components) for one_key, one in labelled)
            for one in fields:
                if one.constant is not None:
                    one.check_sign(one.constant)
                elif one.array is not None:
                    one.check_sign(float(one.array.min()))
            self.fields[f"{prefix}.{name}"] = fields

    def _take(self, parts: list[Part], members: range) -> Self:
        """Makes this the problem of some components. A single field serves them all."""
        checked: list[Any] = []
        for prefix, _, part in parts:
            values = {}
            for name in vars(part).keys() - _NUMBERS:
                given = self.fields[f"{prefix}.{name}"]
                chosen = tuple(given[k % len(given)] for k in members)
                values[name] = chosen if name in _PER_COMPONENT else chosen[0]
            checked.append(dataclasses.replace(part, **values))
        self.members = members
        self.inside: Phase = checked[0]
        self.outside: Phase = checked[1]
        self.law: Jump | Melting | Surface = checked[2]
        self.walls: list[Wall] = checked[3:]
        return self

    def _check_melting(self, law: Melting) -> None:
        finite("interface.angle", law.angle)
        if not 0 <= finite("interface.anisotropy", law.anisotropy) < 1 / 15:
            raise InputError("interface.anisotropy: must lie in [0, 1/15). Beyond that the crystal grows corners.")
        if law.anisotropy and self.grid.axisymmetric:
            raise InputError("interface.anisotropy: a cubic crystal is no body of revolution. Use a 3D grid.")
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
    inside: Phase | None = _PLAIN
    outside: Phase | None = _PLAIN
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
