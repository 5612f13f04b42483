"""Results for xarray."""

from typing import Any

from .. import __version__
from ..errors import GpugfmError
from ..model.grid import AXES
from ..result import Result


def to_xarray(result: Result) -> Any:
    try:
        import xarray
    except ImportError:
        raise GpugfmError("to_xarray needs xarray. Install gpugfm's extra [xarray].") from None
    axes = tuple(AXES[: result.grid.dimension])
    coordinates = {name: line.ravel() for name, line in zip(axes, result.grid.coordinates(), strict=True)}
    u_axes = ("component", *axes)[-result.u.ndim :]
    notes = {"gpugfm_version": __version__, "backend": result.backend, "scheme": result.scheme}
    return xarray.Dataset(
        {"u": (u_axes, result.u), "phi": (axes, result.phi)}, {**coordinates, "time": result.time}, notes
    )
