"""A table of spheres: one row each, with the centre's coordinates and the radius."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from ..errors import InputError, brief
from ..model import AXES
from ..model.shapes import Spheres
from ..model.text import read_text

MOST_BYTES = 64 * 2**20
_COMMENT = re.compile(r"(?<!#)#(?![A-Z][A-Z/0]*[!?]|N/A|#+[,;\t])")  # not a spreadsheet's #DIV/0!, #N/A or ####


def _cells(line: str, separator: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    cells = [cell.strip().strip("\"'").strip().replace("\u2212", "-") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return float(cell) if math.isfinite(float(cell)) and "_" not in cell else None
    except ValueError:
        return None


def _columns(header: list[str], dimension: int) -> list[int] | None:
    """Where x, y, z and the radius are, if this row names them."""
    names = ["r" if name == "radius" else name for name in (cell.lower() for cell in header)]
    wanted = [*AXES[:dimension], "r"]
    if not {"x", "y", "r"} <= set(names):
        return None
    if ("z" in names) != (dimension == 3) or any(names.count(name) != 1 for name in wanted):
        raise ValueError(f"on a {dimension}D grid the header must name {', '.join(wanted[:-1])} and radius, once each")
    return [names.index(name) for name in wanted]


def read_spheres(path: Path, dimension: int) -> Spheres:
    """Commas, semicolons, tabs or spaces separate the columns. A header row may put them in any order."""
    lines = list(enumerate((_COMMENT.split(line)[0] for line in read_text(path, MOST_BYTES).split("\n")), 1))
    lines = [(n, line) for n, line in lines if re.search(r"\w", line) and not line.lower().startswith("sep=")]
    separator = next((mark for mark in ";\t|," if lines and mark in lines[-1][1].strip()), None)
    rows: list[list[float]] = []
    columns, width, skipped, number = None, dimension + 1, "", 0
    try:
        for number, line in lines:  # noqa: B007
            cells = _cells(line, separator)
            if separator == "\t" and len(cells) <= dimension:  # tabs and spaces, mixed
                cells = _cells(line, None)
            if not rows and (named := _columns(cells, dimension)):
                columns, width = named, len(cells)
                continue
            if (
                not rows
                and not columns
                and not any(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in cells)
            ):
                skipped = line if len(cells) > dimension else skipped  # a title
                continue
            if skipped and not columns:
                raise ValueError(
                    f"the header {brief(skipped)} must name the columns {', '.join(AXES[:dimension])} and radius"
                )
            if len(cells) > width or len(cells) <= max(columns or [dimension]):
                hint = "; decimals are written with a point" if len(cells) > width and separator == "," else ""
                raise ValueError(f"expected {width} columns, found {len(cells)}{hint}")
            rows.append([])
            for cell in (cells[k] for k in columns or range(width)):
                if (value := _number(cell)) is None:
                    comma = _number(cell.replace(",", ".")) is not None
                    hint = f"; decimals are written with a point: {cell.replace(',', '.')}" if comma else ""
                    raise ValueError(f"{brief(cell)} is not a number{hint}")
                rows[-1].append(value)
    except (ValueError, csv.Error) as error:
        raise InputError(f"level_set: {str(path)!r}, line {number}: {error}.") from None
    if not rows:
        raise InputError(f"level_set: {str(path)!r} lists no spheres.")
    table = np.array(rows)
    return Spheres(table[:, :-1], table[:, -1])
