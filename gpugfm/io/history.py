"""history.csv: one row of measures per step."""

import os
from pathlib import Path

from ..model.problem import PHASES, Problem, wall_names
from ..scheme.measures import Measures
from . import files


def column_names(problem: Problem) -> list[str]:
    statement = problem._statement
    of_u = [
        "amount",
        "amount_inside",
        "amount_outside",
        "interface_flux",
        *(f"wall_flux_{name}" for name in wall_names(problem.grid.dimension)),
    ]
    names = ["time", "step", "iterations", "volume_inside", "volume_outside", "interface_area"]
    return names + [name + f"_{k}" * statement.vector for name in of_u for k in range(statement.components)]


def row_of(measures: Measures, step: int, iterations: int) -> dict[str, float]:
    inside, outside = (measures.amount(phase) for phase in PHASES)
    of_u = [[a + b for a, b in zip(inside, outside, strict=True)], inside, outside, measures.interface_flux()]
    of_u += [measures.wall_flux(arm) for arm in range(2 * measures.block.dimension)]
    values = [measures.state.time, step, iterations, *map(measures.volume, PHASES), measures.area()]
    return dict(
        zip(column_names(measures.domain.problem), values + [value for row in of_u for value in row], strict=True)
    )


def append(path: Path, row: dict[str, float]) -> None:
    with files.writing(path), open(path, "ab", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        lines = [",".join(row)] * (end == 0) + [",".join(map(str, row.values()))]
        try:
            files.write_all(file, end, ("\n".join(lines) + "\n").encode())
        except OSError:
            file.truncate(end)
            raise


def cut_after(path: Path, step: int) -> int | None:
    """Drops the rows after `step`, and a half-written one. Returns the last step left."""
    if not path.exists():
        return None
    last, length = None, 0
    with files.writing(path), open(path, "r+b") as file:
        for line in file:
            number = ([*line.split(b","), b""])[1]
            if not line.endswith(b"\n") or (number.isdigit() and int(number) > step):
                break
            last, length = int(number) if number.isdigit() else last, length + len(line)
        file.truncate(length)
    return last
