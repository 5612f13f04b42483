"""What a run gives back."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .backends.split import join, piece_of
from .errors import InputError, choose
from .model.grid import AXES
from .model.problem import PHASES, wall_names
from .scheme.measures import Measures
from .scheme.setup import make_domain
from .scheme.state import State

if TYPE_CHECKING:
    import os


class Result:
    """The solution at one time. It does not change when its simulation goes on.

    For a vector u, each measure of u is an array with one entry per component. Under MPI, `u`,
    `phi` and the measures are collective: every rank must ask for them.
    """

    def __init__(self, state: State, scheme: str, steps: int, iterations: list[int], backend_reason: str) -> None:
        domain = state.domain
        self._problem, self._backend, self._comm = domain.problem, domain.block.backend, domain.block.comm
        self._pieces = {"u": piece_of(domain.block, state.u), "phi": piece_of(domain.block, domain.interface.phi)}
        self._tiny, self._initial = domain.interface.tiny, state.initial
        self.grid, self.time, self.steps, self.iterations = domain.problem.grid, state.time, steps, list(iterations)
        self.scheme, self.backend, self.backend_reason = scheme, self._backend.name, backend_reason

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid.cells))
        return f"<Result at t = {self.time:g} after {self.steps} steps, {cells} cells, on {self.backend}>"

    @cached_property
    def u(self) -> NDArray[np.float64]:
        whole: NDArray[np.float64] = join(self._comm, self._pieces["u"], self.grid.shape)
        return whole if self._problem._statement.vector else whole[0]

    @cached_property
    def phi(self) -> NDArray[np.float64]:
        """Negative inside. Where the interface moves, only its sign is current beyond five cells."""
        return np.asarray(join(self._comm, self._pieces["phi"], self.grid.shape))

    @cached_property
    def _measures(self) -> Measures:
        domain = make_domain(self._problem, self._backend, "cubic", None)
        block = domain.block
        u, change = (block.zeros(domain.statement.components) for _ in range(2))
        for name, field in (("u", u), ("phi", domain.interface.phi)):
            block.view(field)[...] = self._backend.asarray(self._pieces[name][1][(..., *map(slice, block.extent))])
            block.exchange_halo(field)
        domain.interface.tiny, domain.interface.cubic = self._tiny, self.scheme == "cubic"
        domain.interface.locate()
        return Measures(State(domain, self.time, u, change, initial=self._initial))

    def _measure(self, name: str, *arguments: Any) -> Any:
        with self._backend.guard(), self._comm.abort_on_lone_error():
            return getattr(self._measures, name)(*arguments)

    def _per_component(self, values: Any) -> Any:
        return np.asarray(values) if self._problem._statement.vector else values[0]

    def volume(self, phase: str) -> float:
        return float(self._measure("volume", choose("phase", phase, PHASES)))

    def interface_area(self) -> float:
        """In 2D, its length."""
        return float(self._measure("area"))

    def amount(self, phase: str | None = None) -> Any:
        """The integral of rho u over one phase, or over both."""
        return self._per_component(self._measure("amount", _phase(phase)))

    def interface_flux(self, phase: str | None = None) -> Any:
        """The integral of mu du/dn over the interface, n pointing outside: on one side, or the mean of both."""
        return self._per_component(self._measure("interface_flux", _phase(phase)))

    def wall_flux(self, name: str) -> Any:
        """The integral of mu du/dn, n pointing out of the box, over "x_low", ..., both walls of "x", ..., or "all"."""
        walls = wall_names(self.grid.dimension)
        choose("wall", name, [*walls, *AXES[: self.grid.dimension], "all"])
        arms = [arm for arm, wall in enumerate(walls) if name == "all" or wall.startswith(name)]
        return self._per_component(np.sum([self._measure("wall_flux", arm) for arm in arms], axis=0).tolist())

    def at(self, points: ArrayLike, phase: str | None = None) -> Any:
        """u at points whose last axis holds the coordinates, with the jump left sharp.

        `phase` picks the side, for points on the interface or within two cells of it.
        """
        try:
            where = np.array(points, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("points: expected coordinates, as numbers.") from None
        grid = self.grid
        if where.shape[-1:] != (grid.dimension,):
            raise InputError(
                f"points: the last axis must hold {grid.dimension} coordinates, but the shape is {where.shape}."
            )
        flat, slack = where.reshape(-1, grid.dimension), 1e-9 * np.array(grid.spacing)
        for point in flat[~((flat >= grid.lower - slack) & (flat <= grid.upper + slack)).all(axis=1)]:
            raise InputError(f"points: {tuple(point.tolist())} lies outside the box.")
        values = self._measure("values_at", np.ascontiguousarray(flat.T), _phase(phase))
        return self._per_component(values.reshape(len(values), *where.shape[:-1]))

    def plot(
        self, path: "str | os.PathLike[str] | None" = None, *, component: int = 0, title: str | None = None
    ) -> Any:
        """Draws u with the interface. Saves the picture to `path`, or shows it. Returns the Matplotlib figure."""
        from .io.pictures import plot_result

        return plot_result(self, path, component, title)

    def to_xarray(self) -> Any:
        """A dataset of `u` and `phi` over x, y and z."""
        from .io.datasets import to_xarray

        return to_xarray(self)


def _phase(phase: str | None) -> str | None:
    return None if phase is None else choose("phase", phase, PHASES)
