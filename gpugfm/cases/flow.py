"""A case file's table [flow]."""

from collections.abc import Callable
from typing import Any

from ..errors import InputError, brief, choose
from ..model import NavierStokes, NoSlip, Outflow, Periodic, Slip
from .values import Values, entries

_WALLS: dict[str, Any] = {"noslip": NoSlip, "slip": Slip, "outflow": Outflow, "periodic": Periodic}


def read_flow(table: dict[str, Any], values: Values, field: Callable[[str, Any], Any]) -> NavierStokes:
    entries("flow", table, ["density", "viscosity"], NavierStokes.__annotations__)
    given = {
        name: field(f"flow.{name}", value) if name in ("force", "initial") else values.number(f"flow.{name}", value)
        for name, value in table.items()
        if name != "walls"
    }
    walls = table.get("walls", {})
    if not isinstance(walls, dict) or (len(walls) == 1 and _plain(next(iter(walls))) in _WALLS):
        walls = {"all": walls}
    return NavierStokes(**given, walls={name: _wall(f"flow.walls.{name}", wall, field) for name, wall in walls.items()})


def _plain(word: str) -> str:
    return "".join(filter(str.isalnum, word.lower()))


def _wall(key: str, value: Any, field: Callable[[str, Any], Any]) -> Any:
    value = {value: True} if isinstance(value, str) else value
    if not isinstance(value, dict) or len(value) != 1:
        raise InputError(f'{key}: expected "no_slip", "slip", "outflow" or {{ no_slip = [1, 0] }}, got {brief(value)}.')
    ((word, data),) = value.items()
    kind: Any = _WALLS.get(_plain(word)) or choose(key, word, ["no_slip", *list(_WALLS)[1:]])
    if data is True or data == {}:
        return kind()
    if kind is not NoSlip:
        raise InputError(f"{key}.{word}: must be true, got {brief(data)}.")
    return NoSlip(
        field(f"{key}.velocity", entries(key, data, ["velocity"])["velocity"] if isinstance(data, dict) else data)
    )
