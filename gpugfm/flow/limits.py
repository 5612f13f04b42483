"""What the flow's scales allow, against those of the grid."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, sided
from ..levelset.geometry import Geometry
from ..model import ValidatedFlow
from .walls import ends

ACCURATE_CELLS, STABLE_CELLS = 1.0, 3.0  # per step. The velocity that carries itself is extrapolated over the step
STABLE_STRAIN = 0.5  # a smooth flow may go further, while the step times its gradient stays under this
# By the Atwood number, the cell's Reynolds number from which the phases slip, and freely at twice that. By trial.
ATWOOD, SLIDING = (0.0, 0.8), (35, 5)
SOLVER_SHARE, LOOSEST_RTOL = 0.05, 1e-2  # the first, of the error in space
AGE_SHARE = 4.0  # over the cells: viscous layers grow on the scale of their age


class StepLimits:
    def __init__(self, geometry: Geometry, given: ValidatedFlow) -> None:
        self.interface, self.start, self.cells = geometry.interface, geometry.start, max(geometry.grid.cells)
        self.h = h = min(geometry.grid.spacing)
        density, viscosity, tension = given.density, given.viscosity, given.surface_tension
        self._first = h * h * min(rho / mu if mu else math.inf for rho, mu in zip(density, viscosity, strict=True))
        self._buoyancy = math.hypot(*given.gravity)
        # Brackbill's limit, for the shortest capillary wave. Viscosity damps that, and so allows a longer step.
        self._capillary = math.sqrt(sum(density) * h**3 / (4 * math.pi * tension)) if tension else math.inf
        viscous = sum(viscosity) * h / (4 * tension) if tension else 0.0
        self._damped = viscous + math.hypot(viscous, self._capillary)
        heavy = density.index(max(density))
        self._diffusivity = viscosity[heavy] / density[heavy]
        self._makes_vorticity = tension > 0 or density[0] != density[1]
        self._sliding = float(np.interp(abs(density[0] - density[1]) / sum(density), ATWOOD, SLIDING))
        self._wave_speed = math.sqrt(tension / (density[heavy] * h) + self._buoyancy * h)

    @property
    def _has_interface(self) -> bool:
        return bool(np.isfinite(self.interface.extent).all())

    def slip(self, speed: float) -> float:
        """From 0 to 1: how far the phases slide past each other as the grid sees it, for want of viscosity."""
        reynolds = self.h * math.hypot(self._wave_speed, speed * self.h) / (self._diffusivity + 1e-300)
        return float(np.clip(reynolds / self._sliding - 1, 0, 1)) * self._makes_vorticity

    def stable(self, wanted: float, speed: float, strain: Callable[[], float]) -> float:
        longest = STABLE_CELLS / (speed + 1e-300)
        if wanted > longest:
            longest = max(longest, STABLE_STRAIN / (float(strain()) + 1e-300))
        return min(longest, self._damped if self._has_interface else math.inf)

    def accurate(self, time: float, speed: float, pull: float) -> float:
        """`speed` is in cells per unit time, and `pull` is the greatest acceleration by the force."""
        return min(
            ACCURATE_CELLS / (speed + 1e-300),
            math.sqrt(self.h / (self._buoyancy + pull + 1e-300)),
            self._capillary if self._has_interface else math.inf,
            max(self._first, AGE_SHARE * (time - self.start) / self.cells),
        )

    def viscous_rtol(self, dt: float, speed: float) -> float:
        """What each solve leaves of its guess's error adds up over the time in which the flow changes."""
        steps = 1 / (dt * (speed / self.cells + 10 / (self._first * self.cells**2)) + 1e-300)
        return float(np.clip(SOLVER_SHARE * steps / self.cells**2, SOLVER_SHARE / self.cells, LOOSEST_RTOL))


def greatest_speed(b: Block, node: Item, fields: list[Array]) -> Reduced:
    return [], [
        reduce(np.maximum, (abs(field[a, node]) * (1 / h) for field in fields for a, h in enumerate(b.spacing)))
    ]


def greatest_strain(b: Block, node: Item, fields: list[Array]) -> Reduced:
    rises = (
        np.where(ends(b, node)[2 * c + 1], 0.0, abs(row[node + stride] - row[node]) / h)
        for row in itertools.chain(*fields)
        for c, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True))
    )
    return [], [reduce(np.maximum, rises)]


def greatest_pull(b: Block, node: Item, force: Array, phi: Array, density: Any) -> Reduced:
    return [], [sum(abs(row[node]) for row in force) / sided(density, phi[node] > 0, node)]
