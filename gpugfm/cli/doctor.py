import json
from typing import Annotated

import typer

from . import options
from .terminal import say, show, table

_COMPILE = typer.Option("--compile", metavar="ARCH...", help="Compile every kernel for these GPUs, as in sm_70 sm_90.")


def doctor(archs: Annotated[list[str] | None, _COMPILE] = None, as_json: options.Json = False) -> None:
    """Say which backends work here and why not, and test each."""
    from ..doctor import compile_report, examine

    if archs:
        kernels = compile_report(archs)
        if as_json:
            say(json.dumps({"kernels": kernels}))
        else:
            table([list(kernels[0]), *([show(value) for value in kernel.values()] for kernel in kernels)])
        return
    report = examine()
    if as_json:
        say(json.dumps(report))
    else:
        for name, entry in reversed(report["backends"].items()):
            state = "works" if entry["passed"] else "FAILS its self-test" if entry["available"] else "not available"
            facts = [f"{key} {show(value)}" for key, value in entry.items() if key not in ("available", "passed")]
            say(f"{name}: {state}. {entry.get('reason') or ', '.join(facts)}")
        say(f"auto takes {report['auto']}.")
    if any(entry["available"] and not entry["passed"] for entry in report["backends"].values()):
        raise typer.Exit(1)
