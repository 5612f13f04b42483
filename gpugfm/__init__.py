"""Convection and diffusion across a sharp, moving interface, in 2D and 3D.

The names below are the whole public API. The subpackages are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import parallel as _parallel  # under a launcher, it watches for a failure from here on
from .errors import BackendError, GpugfmError, InputError, SolverError
from .version import __version__

if TYPE_CHECKING:
    from .effective import effective_conductivity
    from .linalg.gmres import Gmres
    from .model.flow import NavierStokes, NoSlip, Outflow, Slip
    from .model.grid import Grid
    from .model.physics import Dirichlet, Jump, Melting, Neumann, Periodic, Phase, Robin
    from .model.problem import Problem
    from .model.shapes import Image, Mesh, Spheres
    from .result import Result
    from .simulation import Simulation, solve
    from .steady import solve_steady

__all__ = [
    "BackendError", "Dirichlet", "Gmres", "GpugfmError", "Grid", "Image", "InputError", "Jump", "Melting", "Mesh",
    "NavierStokes", "Neumann", "NoSlip", "Outflow", "Periodic", "Phase", "Problem", "Result", "Robin", "Simulation",
    "Slip", "SolverError", "Spheres", "effective_conductivity", "solve", "solve_steady",
]  # fmt: skip
# Loaded on first use, so that the command line starts without NumPy.
_HOMES = (
    "model.grid",
    "model.physics",
    "model.flow",
    "model.shapes",
    "model.problem",
    "linalg.gmres",
    "simulation",
    "steady",
    "effective",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
