"""history.csv: one row of measures per step."""

import os
from pathlib import Path

from ..parallel.communicator import Communicator
from . import files


def append(path: Path, row: dict[str, float], comm: Communicator) -> None:
    with comm.sharing_errors():
        if not comm.rank:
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
