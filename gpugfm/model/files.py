"""What the readers of geometry share."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, brief

MOST_FILE_BYTES = 16 * 2**30


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"level_set: reading this geometry needs {name}. Install gpugfm's extra [geometry].") from None


def readable(path: object, suffixes: Sequence[str] = (), advice: str = "") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"level_set: expected a file's path, got {brief(path)}.")
    file = Path(path)
    if not os.path.isfile(file):
        raise InputError(f"level_set: the file {str(file)!r} does not exist.")
    if suffixes and file.suffix.lower() not in suffixes:
        raise InputError(f"level_set: {str(file)!r} is not of a kind that can be read: {', '.join(suffixes)}.{advice}")
    size = file.stat().st_size
    if not 0 < size <= MOST_FILE_BYTES:
        raise InputError(f"level_set: the file {str(file)!r} is {'larger than 16 GiB' if size else 'empty'}.")
    return file


def damaged(file: Path, cause: object) -> InputError:
    reason = brief(str(cause), 200)
    return InputError(f"level_set: cannot read {str(file)!r}; it may be truncated or damaged ({reason}).")
