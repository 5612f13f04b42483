"""The syntax and the keys of a case file."""

import dataclasses
import re
import tomllib
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from ..errors import InputError, brief, suggest
from ..model import Jump, Melting, NavierStokes, Phase


class Table(BaseModel):
    """Values are read later, since any of them may be a formula in the parameters."""

    model_config = ConfigDict(extra="forbid")


class GridTable(Table):
    lower: Any
    upper: Any
    cells: Any
    axisymmetric: bool = False


def _table(name: str, *kinds: Any, more: tuple[str, ...] = ()) -> Any:
    """With the keys of these dataclasses, each of which may be left out."""
    names = [field.name for kind in kinds for field in dataclasses.fields(kind)]
    keys: dict[str, Any] = dict.fromkeys([*names, *more], (Any, None))
    return create_model(name, __base__=Table, **keys)


PhaseTable: Any = _table("PhaseTable", Phase)
FlowTable: Any = _table("FlowTable", NavierStokes)
InterfaceTable: Any = _table("InterfaceTable", Jump, Melting, more=("dirichlet", "neumann", "robin"))


class RunTable(Table):
    until: Any = None
    dt: Any = None
    steady: bool = False
    scheme: str = "cubic"
    backend: str = "auto"
    conserve: bool = False
    extension: bool = True


class SolverTable(Table):
    rtol: Any = None
    preconditioner: str | None = None
    restart: Any = None
    max_iterations: Any = None
    assembled: bool = False


class OutputTable(Table):
    every: Any = None


class ExactTable(Table):
    inside: Any = None
    outside: Any = None
    level_set: Any = None
    manufactured: bool = False


class CaseTable(Table):
    description: str = ""
    level_set: Any = None
    velocity: Any = None
    start: Any = 0
    parameters: dict[str, Any] = {}
    grid: GridTable
    inside: PhaseTable | None = PhaseTable()
    outside: PhaseTable | None = PhaseTable()
    interface: InterfaceTable = InterfaceTable()
    flow: FlowTable | None = None
    walls: dict[str, Any] = {}
    run: RunTable = RunTable()
    solver: SolverTable = SolverTable()
    output: OutputTable = OutputTable()
    report: dict[str, Any] = {}
    exact: ExactTable | None = None


def _lower_keys(value: Any, path: str = "") -> Any:
    if isinstance(value, list):
        return [_lower_keys(entry, path) for entry in value]
    if not isinstance(value, dict) or path in ("parameters.", "report."):
        return value
    lowered = {}
    for key, entry in value.items():
        name = key.strip().lower()
        if name in lowered:
            raise InputError(f"{brief(path + name)}: is given twice, in different letter case.")
        lowered[name] = _lower_keys(entry, f"{path}{name}.")
    return lowered


def _syntax_error(text: str, error: Exception) -> InputError:
    found, lines = re.search(r"line (\d+)", str(error)), text.split("\n")
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].partition("#")[0].strip()
    fixes = [
        ("Decimals are written with a point", r"(?<=\d),(?=\d)", "."),
        ("A decimal point needs a digit on both sides", r"(?<![\w.])(?=\.\d)|(?<=\d\.)(?!\d)", "0"),
        ("Quotes must be straight ones", "[\u201c\u201d\u201e\u2018\u2019]", '"'),
        ("A path's folders are separated by /", r"\\", "/"),
        ("A formula or a word goes in quotes", r"= *([^\"'\[{]+)$", r'= "\1"'),
    ]
    for advice, pattern, replacement in fixes:
        fixed = re.sub(pattern, replacement, line[:500])
        try:
            if fixed != line and tomllib.loads(fixed):
                return InputError(f"Not valid TOML: {error}: {brief(line)}. {advice}: {brief(fixed, 120)}.")
        except (ValueError, RecursionError):
            continue
    return InputError(f"Not valid TOML: {brief(str(error), 200)[1:-1]}: {brief(line)}.")


def _describe(error: Any) -> str:
    place = [brief(str(part))[1:-1] for part in error["loc"]]
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        table: Any = CaseTable
        for name in place[:-1]:
            table = (get_args(kind := table.model_fields[name].annotation) or [kind])[0]
        is_top = place[-1] in ("level_set", "velocity", "start")
        misplaced = " It belongs at the top of the file, above every [table]." * is_top
        return f"{key}: unknown key.{misplaced} {suggest(place[-1], table.model_fields)}"
    if error["type"] == "missing":
        return f"{key}: is missing."
    expected = {"model": "a table", "dict": "a table", "bool": "true or false", "string": "text in quotes"}
    wanted = expected.get(error["type"].split("_")[0], "another kind of value")
    return f"{key}: expected {wanted}, got {brief(error['input'])}."


def read_tables(text: str) -> CaseTable:
    # Forms that TOML forbids but that can only mean one thing.
    text = re.sub(r"(?i)(?<==)([ \t]*)(true|false)\b", lambda found: found[1] + found[2].lower(), text)
    text = text.replace("\u2212", "-").replace("\u00a0", " ")
    if re.search(r"^[^=#\n]*(\.[^=.\n]*){50}=|^\s*\[[^\]\n]{1000}", text, re.MULTILINE):
        raise InputError("Not a case file: a key is nested too deeply.")
    try:
        data = _lower_keys(tomllib.loads(text))
    except InputError:
        raise
    except RecursionError:
        raise InputError("Not a case file: it is nested too deeply.") from None
    except ValueError as error:
        raise _syntax_error(text, error) from None
    for name in ("inside", "outside"):  # TOML has no None
        if str(data.get(name)).strip().lower() in ("none", "false") and name in data:
            data[name] = None
    law = data.get("interface")
    if isinstance(law, dict) and len(law) == 1 and isinstance(law.get("melting", law.get("jump")), dict):
        data["interface"] = next(iter(law.values()))
    try:
        return CaseTable.model_validate(data)
    except ValidationError as error:
        raise InputError("\n".join(map(_describe, error.errors()[:20]))) from None
