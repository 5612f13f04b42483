"""What the commands print."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from ..parallel import is_first


def say(text: str, error: bool = False) -> None:
    """Prints on the first rank. Control characters are escaped, so a user's text cannot drive the terminal."""
    if is_first():
        stream = sys.stderr if error else sys.stdout
        plain = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
        encoding = stream.encoding or "utf-8"
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(value: Any, form: str = "") -> str:
    if isinstance(value, list):
        return ", ".join(show(part, form) for part in value)
    return format(value, form or ".6g") if isinstance(value, float) else str(value)


def backend_in_brief(summary: dict[str, Any]) -> str:
    fell_back = "cannot run" in summary["backend_reason"]
    return summary["backend"] + " (no usable GPU; see `gpugfm doctor`)" * fell_back


def table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    say("\n".join(line.rstrip() for line in lines))


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    if not (sys.stderr.isatty() and is_first()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("setting up (kernels compile on first use)", total=1)
        yield lambda done: bar.update(task, completed=done, description=label)
