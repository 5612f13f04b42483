from pathlib import Path
from typing import Annotated

import typer

from ..parallel import is_first
from .terminal import say


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    component: Annotated[int, typer.Option(help="Which component of a vector u.")] = 0,
    animate: Annotated[bool, typer.Option(help="Also make an animation.")] = True,
) -> None:
    """Draw a run's last frame, its history and an animation, into its folder."""
    from ..io.pictures import plot_run

    if is_first():
        say("\n".join(map(str, plot_run(folder, component, animate))))
