"""A strict stand-in for a GPU, on which the unmodified cuda backend runs.

`arrays` refuses what CuPy refuses and counts what crosses to the host. `launches` runs the real
`__global__` functions on the CPU, thread by thread, in shuffled order.
"""

import contextlib
import sys
from unittest import mock

from gpugfm import backends

from .arrays import Counters, counters
from .module import make_modules

__all__ = ["Counters", "counters", "device"]


@contextlib.contextmanager
def device(flags=(), **runtime):
    """Puts the stand-in in CuPy's place. `runtime` replaces functions of cupy.cuda.runtime."""
    modules = make_modules(flags, runtime)
    before = {name: sys.modules.get(name) for name in modules}
    started = {}
    start = backends._start

    def start_afresh(name):
        if name == "cuda" and name not in started:
            started[name] = start.__wrapped__(name)
        return started.get(name) or start(name)

    sys.modules.update(modules)
    counters.reset()
    try:
        with mock.patch.object(backends, "_start", start_afresh):
            yield modules["cupy"]
    finally:
        sys.modules.update(before)
