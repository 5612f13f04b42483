from pathlib import Path
from typing import Annotated

import typer

from ..parallel import SERIAL, is_first
from .terminal import say


def upgrade(path: Annotated[Path, typer.Argument(metavar="PATH", help="A run's folder, or its .vtkhdf file.")]) -> None:
    """Bring an earlier release's fields to the format that all readers open."""
    from ..io import series
    from ..io.folder import FIELDS, claimed

    file = path / FIELDS if path.is_dir() else path
    if is_first():
        series.require_file(file)
        with claimed(file.parent, SERIAL, keep=True, overwrite=False):
            say(f"{file}: {'upgraded' if series.upgrade(file) else 'is up to date'}.")
