"""Case files: TOML that mirrors the Python names."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, brief, choose, suggest
from ..linalg.gmres import Gmres
from ..model import (
    AXES,
    PHASES,
    Dirichlet,
    Formula,
    Grid,
    Jump,
    Melting,
    Neumann,
    Periodic,
    Phase,
    Problem,
    Robin,
    allowed_names,
    has_axis,
    positive,
    validated,
    wall_names,
)
from ..model.formula import COMPONENTS, constant, substitute
from ..model.physics import Wall
from ..model.text import read_text
from .exact import Exact
from .examples import examples
from .flow import read_flow
from .report import Report
from .schema import CaseTable, read_tables
from .values import Values, entries

if TYPE_CHECKING:
    from .derive import Deriver

MOST_BYTES = 2**20
_WALL_KINDS = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin, "periodic": Periodic}


@dataclass(frozen=True)
class Case:
    text: str
    problem: Problem
    options: dict[str, Any]  # of Simulation
    until: float | None
    steady: bool
    every: float | None
    exact: Exact | None
    report: Report


def load_case(name: str | os.PathLike[str], cells: int | None = None, exact_interface: bool = False) -> Case:
    """Reads a file, or the shipped example of that name."""
    path = Path(name)
    if not os.path.isfile(path) and str(name).lower() in examples():
        path = examples()[str(name).lower()]
    elif not os.path.exists(path):
        raise InputError(f"{brief(str(name), 200)} is neither a file nor an example. {suggest(name, examples())}")
    return read_case(read_text(path, MOST_BYTES), path.parent, cells, exact_interface)


def read_case(text: str, folder: Path = Path(), cells: int | None = None, exact_interface: bool = False) -> Case:
    """`cells` sets the count along x, and the other axes keep their ratio to it."""
    tables = read_tables(text)
    reader = _Reader(tables, Values(tables.parameters, folder), cells)
    values, run = reader.values, tables.run
    dt = None if run.dt == "auto" else run.dt
    times = {"run.until": run.until, "run.dt": dt, "output.every": tables.output.every}
    until, dt, every = (values.attempt(values.single, key, value) for key, value in times.items())
    solver = tables.solver.model_dump(exclude_none=True, exclude={"assembled"})
    for name, value in solver.items():
        is_word = name == "preconditioner"
        solver[name] = value.strip().lower() if is_word else values.attempt(values.single, f"solver.{name}", value)
    problem = reader.problem(exact_interface)
    for key, value in (("run.dt", dt), ("output.every", every)):
        if value is not None:
            positive(key, value)
    if run.steady and until is not None:
        raise InputError("run.until: a steady case has no end time.")
    options = {"scheme": run.scheme.strip().lower(), "backend": run.backend.strip().lower(), "dt": dt}
    options |= {
        "solver": Gmres(**solver, assembled=tables.solver.assembled),
        "conserve": run.conserve,
        "extension": run.extension,
    }
    report = Report(tables.report, values.parameters, validated(problem))
    return Case(text, problem, options, until, run.steady, every, reader.exact, report)


class _Reader:
    def __init__(self, tables: CaseTable, values: Values, cells: int | None) -> None:
        self.tables, self.values = tables, values
        lower, upper, counts = (
            values.number(f"grid.{name}", getattr(tables.grid, name)) for name in ("lower", "upper", "cells")
        )
        if isinstance(lower, list) and isinstance(upper, list) and (len(lower) > 3 or len(lower) != len(upper)):
            raise InputError(
                f"grid: lower has {len(lower)} entries and upper has {len(upper)}, but a box has 2 or 3 axes. "
                "Decimals are written with a point, as in [0.5, 1.5]."
            )
        self.grid = Grid(lower, upper, counts, tables.grid.axisymmetric)
        if cells is not None:
            scaled = [max(2, round(cells * n / self.grid.cells[0])) for n in self.grid.cells[1:]]
            self.grid = Grid(lower, upper, [cells, *scaled], tables.grid.axisymmetric)
        values.parameters["h"] = constant(min(self.grid.spacing))
        self.solved = [name for name in PHASES if getattr(tables, name) is not None]
        self.exact = self._exact()

    def _field(self, key: str, value: Any) -> Any:
        """The Problem checks which components of u it names."""
        allowed = allowed_names(key, self.grid.dimension)
        return self.values.attempt(self.values.field, key, value, [*allowed, *COMPONENTS[1:] * ("u" in allowed)])

    def _fields(self, name: str) -> dict[str, Any]:
        given = getattr(self.tables, name).model_dump(exclude_none=True, exclude=set(_WALL_KINDS))
        return {key: self._field(f"{name}.{key}", value) for key, value in given.items()}

    def _exact(self) -> Exact | None:
        table = self.tables.exact
        if table is None or not self.solved:
            return None
        allowed = allowed_names("exact", self.grid.dimension)
        sides = []
        for name in (self.solved * 2)[:2]:  # the only side that is solved stands for both
            if (value := getattr(table, name)) is None:
                raise InputError(f"exact.{name}: is missing.")
            parts = value if isinstance(value, list) else [value]
            sides.append([self.values.formula(f"exact.{name}", part, allowed) for part in parts])
        inside, outside = sides
        if len(inside) != len(outside) or not inside:
            raise InputError(f"exact: inside has {len(inside)} components, and outside has {len(outside)}.")
        level_set = self.tables.level_set if table.level_set is None else table.level_set
        if level_set is None or isinstance(level_set, dict):
            raise InputError("exact.level_set: is missing.")
        return Exact(inside, outside, self.values.formula("exact.level_set", level_set, allowed))

    def problem(self, exact_interface: bool) -> Problem:
        tables, values, exact = self.tables, self.values, self.exact
        phases, law = {name: self._fields(name) for name in self.solved}, self._fields("interface")
        surface = values.attempt(self._surface, law)
        melting = bool(law.keys() & Melting.__annotations__)
        if melting:
            required = ["temperature", "latent_heat"]
            values.attempt(entries, "interface", law, required, ["capillarity", "anisotropy", "angle"])
        velocity = None if tables.velocity is None else self._field("velocity", tables.velocity)
        if tables.flow is not None:
            if tables.velocity is not None or (exact and tables.exact):
                raise InputError("flow: solves for the velocity, so neither velocity nor [exact] can stand with it.")
            velocity = values.attempt(read_flow, tables.flow.model_dump(exclude_none=True), values, self._field)
        start = values.attempt(values.single, "start", tables.start)
        level_set = values.attempt(self._level_set, exact_interface, melting or velocity is not None, start or 0.0)
        walls = {key: values.attempt(self._wall, key, value) for key, value in self._wall_tables().items()}
        values.raise_errors()

        deriver = None
        if exact and tables.exact:
            from .derive import Deriver

            deriver = Deriver(exact, self.grid, isinstance(getattr(tables.exact, self.solved[0]), list), phases)
            for name, phase in phases.items():
                if "initial" not in phase and not tables.run.steady:
                    phase["initial"] = deriver.initial(name)
                if self._derived(phase, "source"):
                    phase["source"] = deriver.source(name, velocity, tables.run.steady, phase.get("source"))
            if not (melting or surface):
                law["flux"] = deriver.flux_jump(law.get("flux")) if self._derived(law, "flux") else law["flux"]
                law["value"] = law["value"] if "value" in law else deriver.value_jump(law)
        inside, outside = (Phase(**phases[name]) if name in phases else None for name in PHASES)
        interface: Any = (
            self._condition("interface", surface[0], surface[1], deriver, None)
            if surface
            else (Melting if melting else Jump)(**law)
        )
        conditions = self._walls(walls, deriver)
        return Problem(self.grid, level_set, inside, outside, velocity, interface, conditions, start)

    def _derived(self, given: dict[str, Any], name: str) -> bool:
        """Whether a field is left out, or is a reaction that is to be completed from the exact solution."""
        if name not in given:
            return True
        parts = given[name] if isinstance(given[name], tuple) else (given[name],)
        reacts = any(isinstance(part, Formula) and part.variables & {"u", *COMPONENTS} for part in parts)
        return bool(reacts and self.tables.exact and self.tables.exact.manufactured)

    def _level_set(self, exact_interface: bool, moves: bool, start: float) -> Any:
        if exact_interface and not self.exact:
            raise InputError("exact: is missing, and --exact-interface needs it.")
        if self.exact and (exact_interface or self.tables.level_set is None):
            return substitute(self.exact.level_set, t=start) if moves and not exact_interface else self.exact.level_set
        if self.tables.level_set is None:
            raise InputError("level_set: is missing. It belongs at the top of the file, above every [table].")
        return self.values.level_set(self.tables.level_set, self.grid.dimension)

    def _wall_tables(self) -> dict[str, Any]:
        walls = self.tables.walls
        return {"all": walls} if len(walls) == 1 and next(iter(walls)) in _WALL_KINDS else walls

    def _wall(self, name: str, value: Any) -> tuple[str, dict[str, Any]]:
        """A wall's kind and its data. Data that is left out, or written "exact", is to be derived."""
        key = "walls." + choose("walls", name, ["all", *AXES[: self.grid.dimension], *wall_names(self.grid.dimension)])
        return self._kind_and_data(key, value)

    def _surface(self, law: dict[str, Any]) -> tuple[str, dict[str, Any]] | None:
        """The interface's condition, where it is the wall of the only side that is solved."""
        given = self.tables.interface.model_dump(exclude_none=True, include=set(_WALL_KINDS))
        if given and law:
            raise InputError(f"interface: {', '.join(given)} cannot stand with {', '.join(law)}.")
        if not given and len(self.solved) == 1:
            raise InputError("interface: with one side none, it needs one of dirichlet, neumann and robin.")
        return self._kind_and_data("interface", given) if given else None

    def _kind_and_data(self, key: str, value: Any) -> tuple[str, dict[str, Any]]:
        value = {value.strip().lower(): {}} if isinstance(value, str) else value
        if not isinstance(value, dict) or len(value) != 1:
            raise InputError(f"{key}: expected one condition, such as {{ dirichlet = 0 }}, got {brief(value)}.")
        ((kind, data),) = value.items()
        choose(key, kind, _WALL_KINDS)
        if kind == "periodic":
            if data is not True and data != {} and str(data).lower() != "true":
                raise InputError(f"{key}.periodic: must be true, got {brief(data)}.")
            return kind, {}
        if kind == "robin":
            if isinstance(data, list) and len(data) == 2:
                data = dict(zip(("coefficient", "ambient"), data, strict=True))
            entries(f"{key}.robin", data, ["coefficient"], ["ambient"])
        else:
            datum, is_table = "value" if kind == "dirichlet" else "flux", isinstance(data, dict) and "array" not in data
            data = entries(f"{key}.{kind}", data, [], [datum]) if is_table else {datum: data}
        return kind, {name: self._field(f"{key}.{kind}", datum) for name, datum in data.items() if datum != "exact"}

    def _walls(self, given: dict[str, tuple[str, dict[str, Any]]], deriver: "Deriver | None") -> dict[str, Wall]:
        walls: dict[str, Wall] = {}
        for arm, name in enumerate(wall_names(self.grid.dimension)):
            key = next((key for key in (name, name[0]) if key in given), "all")
            if arm == 0 and has_axis(self.grid) and key != name:
                continue
            kind, data = given.get(key, ("dirichlet", {} if deriver else {"value": 0}))
            condition = self._condition(f"walls.{key}", kind, data, deriver, arm)
            walls[
                key if all(data.get(one) is value for one, value in vars(condition).items()) or not deriver else name
            ] = condition  # derived data differ
        return walls

    def _condition(self, key: str, kind: str, data: dict[str, Any], deriver: "Deriver | None", arm: int | None) -> Any:
        datum = {"dirichlet": "value", "neumann": "flux", "robin": "ambient"}.get(kind)
        if datum and self._derived(data, datum):
            if deriver:
                data = data | {datum: deriver.wall(key, kind, arm, data)}
            elif kind != "neumann":
                raise InputError(f"{key}.{kind}: needs its {datum}, or an [exact] to derive it from.")
        return _WALL_KINDS[kind](**data)
