"""The options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A TOML file, or the name of an example.")]
Scheme = Annotated[str | None, typer.Option(help="cubic, sl-gfm or sl-bdf2.")]
Backend = Annotated[str | None, typer.Option(help="auto, cuda, cpu or numpy.")]
Preconditioner = Annotated[str | None, typer.Option(help="multigrid, ilu, jacobi or none.")]
Until = Annotated[float | None, typer.Option(help="The end time.")]
Conserve = Annotated[bool | None, typer.Option(help="Make the amount follow its balance.")]
Extension = Annotated[bool | None, typer.Option(help="Extend a u-dependent velocity off the interface.")]
ExactInterface = Annotated[bool, typer.Option("--exact-interface", help="Prescribe the interface from [exact].")]
Picture = Annotated[Path | None, typer.Option("--plot", help="Save a picture to this file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
Grids = Annotated[list[int] | None, typer.Option("--cells", help="The grids, as in --cells 40 80 160.")]
Rtol = Annotated[float | None, typer.Option(help="The reduction of each solve's residual.")]
Restart = Annotated[int | None, typer.Option(help="GMRES restarts after this many iterations.")]
Dt = Annotated[str | None, typer.Option(help="The step: a number, a formula such as h/2, or auto.")]
