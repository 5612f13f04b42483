"""history.csv: one row of measures per step."""

import os
from pathlib import Path

from ..model.problem import PHASES, wall_names
from ..scheme.measures import Measures
from . import files


def row_of(measures: Measures, step: int, iterations: int) -> dict[str, float]:
    row = {"time": measures.state.time, "step": step, "iterations": iterations}
    row |= {f"volume_{phase}": measures.volume(phase) for phase in PHASES} | {"interface_area": measures.area()}
    inside, outside = (measures.amount(phase) for phase in PHASES)
    per_component = {"amount": [a + b for a, b in zip(inside, outside, strict=True)], "amount_inside": inside, "amount_outside": outside}
    per_component["interface_flux"] = measures.interface_flux()
    for arm, name in enumerate(wall_names(measures.block.dimension)):
        per_component[f"wall_flux_{name}"] = measures.wall_flux(arm)
    vector = measures.domain.statement.vector
    return row | {name + f"_{k}" * vector: value for name, values in per_component.items() for k, value in enumerate(values)}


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
            number = (line.split(b",") + [b""])[1]
            if not line.endswith(b"\n") or number.isdigit() and int(number) > step:
                break
            last, length = int(number) if number.isdigit() else last, length + len(line)
        file.truncate(length)
    return last
