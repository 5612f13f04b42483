"""The numpy backend: each kernel's twin in plain array code. It needs no compiler."""

import importlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .base import Backend, Launcher
from .catalog import Variant

if TYPE_CHECKING:
    from .block import Block


class NumpyBackend(Backend):
    name = "numpy"
    xp = np

    def _prepare(self, variant: Variant) -> Launcher:
        module = importlib.import_module(
            f"{__package__}.twins.{variant.kernel.file.removesuffix('.cu').replace('/', '.')}"
        )
        twin = getattr(module, variant.kernel.name)

        def launch(block: "Block", arguments: Sequence[Any], options: dict[str, Any]) -> None:
            with np.errstate(all="ignore"):
                twin(block, *arguments, **{name.lower(): value for name, value in options.items()})

        return lambda *given: partial(launch, *given)
