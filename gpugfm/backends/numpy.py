"""The numpy backend: each kernel's twin in plain array code. It needs no compiler."""

import importlib
import inspect
from typing import Any

import numpy as np

from .base import Backend, Launcher, Task
from .catalog import Variant
from .layout import Layout


class NumpyBackend(Backend):
    name, compiles = "numpy", False

    def prepare(self, variant: Variant) -> Launcher:
        kernel, path = variant.kernel, variant.kernel.file.removesuffix(".cu").replace("/", ".")
        twin = getattr(importlib.import_module(f"{__package__}.twins.{path}"), kernel.name)
        spec = inspect.getfullargspec(twin)
        names = [name for name in kernel.keywords if spec.varkw or name.lower() in spec.args]
        quiet = np.errstate(all="ignore")(twin)

        def bind(block: Layout, arguments: dict[str, Any], values: list[Any]) -> Task:
            return lambda: quiet(block, **{name.lower(): arguments.get(name) for name in names})

        return bind
