import tomllib
from typing import Annotated

import typer

from ..cases.examples import examples as shipped
from ..errors import choose
from .terminal import say, table


def examples(name: Annotated[str | None, typer.Argument(help="The example to print.")] = None) -> None:
    """List the examples, or print one to start from."""
    if name is None:
        table([[key, tomllib.loads(path.read_text("utf-8"))["description"]] for key, path in shipped().items()])
    else:
        say(shipped()[choose("example", name.lower(), shipped())].read_text("utf-8").rstrip())
