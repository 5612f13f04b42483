"""A flow that is solved for: what a user states, and the same checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..errors import InputError, brief, choose
from .checks import finite, positive
from .fields import Field
from .grid import AXES, Grid, has_axis, wall_names
from .physics import FieldLike, Periodic


@dataclass(frozen=True)
class NoSlip:
    """The fluid has the wall's velocity, which is zero unless given: a moving lid, or an inlet."""

    velocity: FieldLike = None


@dataclass(frozen=True)
class Slip:
    """No flow through the wall, and no shear stress on it."""


@dataclass(frozen=True)
class Outflow:
    """The pressure is zero, and the velocity does not change along the wall's normal."""


FlowWall: TypeAlias = NoSlip | Slip | Outflow | Periodic
_STILL = NoSlip()


@dataclass(frozen=True)
class NavierStokes:
    """density (V_t + V . grad V) = -grad p + div(viscosity (grad V + grad V^T)) + density gravity + force, div V = 0.

    `density` and `viscosity` are (inside, outside), or one number. `force` is per volume, and may name u. `walls` is
    keyed as the problem's are, and the periodic axes are the problem's.
    """

    density: Any
    viscosity: Any
    surface_tension: float = 0
    gravity: Any = None
    force: FieldLike = None
    walls: FlowWall | Mapping[str, FlowWall] = _STILL
    initial: FieldLike = None


def _numbers(key: str, value: Any, count: int, meaning: str) -> list[float]:
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if not listed or len(value) != count:
        raise InputError(f"{key}: expected {meaning}, got {brief(value)}.")
    return [finite(key, one) for one in value]


def _by_phase(key: str, value: Any) -> tuple[float, float]:
    single = not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0
    inside, outside = _numbers(key, [value] * 2 if single else value, 2, "one number, or two: inside and outside")
    return inside, outside


class ValidatedFlow:
    """Each vector is one `Field` per axis, a single callable that returns them all, or none for zero."""

    def __init__(
        self, given: NavierStokes, grid: Grid, periodic: list[bool], vector: Callable[[str, Any], tuple[Field, ...]]
    ) -> None:
        self.density, self.viscosity = (
            _by_phase("flow.density", given.density),
            _by_phase("flow.viscosity", given.viscosity),
        )
        self.surface_tension = finite("flow.surface_tension", given.surface_tension)
        positive("flow.density", min(self.density))
        for name, least in (("viscosity", min(self.viscosity)), ("surface_tension", self.surface_tension)):
            if least < 0:
                raise InputError(f"flow.{name}: must not be negative, got {least:g}.")
        gravity = [0.0] * grid.dimension if given.gravity is None else given.gravity
        self.gravity = _numbers("flow.gravity", gravity, grid.dimension, "one number per axis, such as (0, -9.81)")
        if grid.axisymmetric and self.gravity[0]:
            raise InputError("flow.gravity: must lie along the axis, which is y.")
        self.force, self.initial = vector("flow.force", given.force), vector("flow.initial", given.initial)
        self.walls: list[FlowWall] = []  # by arm
        for key, wall in _resolve(given.walls, grid, periodic):
            self.walls.append(
                NoSlip(vector(f"flow.walls.{key}.velocity", wall.velocity)) if isinstance(wall, NoSlip) else wall
            )


def _resolve(walls: Any, grid: Grid, periodic: list[bool]) -> list[tuple[str, FlowWall]]:
    names, given = wall_names(grid.dimension), dict(walls) if isinstance(walls, Mapping) else {"all": walls}
    for key, wall in given.items():
        choose("flow.walls", key, ["all", *AXES[: grid.dimension], *names])
        if not isinstance(wall, FlowWall):
            raise InputError(f"flow.walls.{key}: expected NoSlip(), Slip() or Outflow(), got {brief(wall)}.")
    resolved: list[tuple[str, FlowWall]] = []
    for arm, name in enumerate(names):
        key = next((key for key in (name, name[0]) if key in given), "all")
        wall = given.get(key, _STILL)
        if arm == 0 and has_axis(grid):
            if key == name and not isinstance(wall, Slip):
                raise InputError("flow.walls.x_low: is the axis, which takes no condition.")
            wall = Slip()
        elif periodic[arm // 2] != isinstance(wall, Periodic) and (key != "all" or not periodic[arm // 2]):
            kind = "periodic" if periodic[arm // 2] else "not periodic"
            raise InputError(
                f"flow.walls.{key}: the periodic axes are those of the problem's walls, where {name[0]} is {kind}."
            )
        resolved.append((key, Periodic() if periodic[arm // 2] else wall))
    return resolved
