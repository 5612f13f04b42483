"""The viscous force on the edges, as the derivative of the dissipation. So its matrix is symmetric and positive.

Stretching lives on the nodes, and each shear at the middle of the faces of the cells that span its two axes.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, at, dot, girth, mean_girth, position, widths
from ..levelset.interface import CUT
from .staggered import edge_volume
from .walls import FlowWalls, ends

Viscosities = list[Any]  # of stretching, and then of each plane's shear: fields, or numbers


def planes(dimension: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(dimension), 2))


def _laminate(
    b: Block, viscosity: Any, level: Item, gradient: list[Item], sheared: Callable[[list[Item]], Item]
) -> Item:
    """A cut cell's viscosity is its layers' arithmetic mean for stretching along them, and harmonic mean for shear."""
    cells = [part * h for part, h in zip(gradient, b.spacing, strict=True)]
    outside = np.clip(0.5 + level / np.sqrt(dot(cells, cells) + 1e-300), 0.0, 1.0)
    arithmetic = viscosity[0] + outside * (viscosity[1] - viscosity[0])
    harmonic = np.where(
        outside * (1 - outside) > 0, viscosity[0] * viscosity[1] / (sum(viscosity) - arithmetic + 1e-300), arithmetic
    )
    share = np.clip(sheared([part * part / (dot(gradient, gradient) + 1e-300) for part in gradient]), 0.0, 1.0)
    return arithmetic + share * (harmonic - arithmetic)


def fill_viscosities(b: Block, node: Item, phi: Array, kind: Array, viscosity: Any, out: list[Array]) -> None:
    on_walls, found = ends(b, node), []
    steps = [(np.where(on_walls[2 * a], 0.0, 1.0), np.where(on_walls[2 * a + 1], 0.0, 1.0)) for a in range(b.dimension)]
    here = phi[node]

    def sharp(level: Item, *corners: Item) -> Item:
        """Away from the interface, only phi's sign holds."""
        return np.where(sum(kind[corner] & CUT for corner in corners) > 0, level, 1e100 * np.sign(here))

    # A wall mirrors phi.
    slopes = [
        down * up * (phi[node + s] - phi[node - s]) / (2 * h)
        for (down, up), s, h in zip(steps, b.strides, b.spacing, strict=True)
    ]
    found.append(
        _laminate(
            b, viscosity, sharp(here, node), slopes, lambda squares: 2 * (1 - dot(squares, squares)) / (b.dimension - 1)
        )
    )
    for a, c in planes(b.dimension):
        first, second, both = (
            phi[node + b.strides[a]],
            phi[node + b.strides[c]],
            phi[node + b.strides[a] + b.strides[c]],
        )
        gradient = list(slopes)
        gradient[a], gradient[c] = (
            (first + both - here - second) / (2 * b.spacing[a]),
            (second + both - here - first) / (2 * b.spacing[c]),
        )
        level = sharp((here + first + second + both) / 4, node, node + b.strides[a] + b.strides[c])
        found.append(_laminate(b, viscosity, level, gradient, lambda n2, a=a, c=c: n2[a] + n2[c] - 4 * n2[a] * n2[c]))  # type: ignore[misc]
    for field, value in zip(out, found, strict=True):
        field[node] = value


def _mu(field: Any, node: Item) -> Item:
    """Fields are stored in single precision, which NumPy would keep to."""
    return at(field, node) * np.float64(1)


def couplings(b: Block, node: Item, a: int, mu: Viscosities, walls: FlowWalls) -> tuple[list[Item], Item]:
    """An edge's conductance to its like along each arm, and its hoop stress, over the volume of a cell.

    Along its own axis, that at a wall leads to the wall's velocity.
    """
    x, shares, on_walls, found = position(b, node), widths(b, node), ends(b, node), []
    for arm, (c, up) in enumerate(itertools.product(range(b.dimension), (0, 1))):
        area = math.prod(w for k, w in enumerate(shares) if k not in (a, c)) * (1 / (b.spacing[c] * b.spacing[c]))
        if c == a:
            at_wall = np.where(x[a] + up == (b.low, b.high)[up][a], 2 * (1 - walls.open[arm]), 1.0)
            ring = mean_girth(b, x[0]) if a else girth(b, x[0] + up)
            found.append(2 * _mu(mu[0], node + up * b.strides[a]) * at_wall * area * ring)
        else:
            ring = girth(b, x[0] + (up - 0.5 if a else 0.5))
            shear = _mu(mu[1 + planes(b.dimension).index((min(a, c), max(a, c)))], node - (1 - up) * b.strides[c])
            found.append(np.where(on_walls[arm], 0.0, shear * area * ring))
    if a or not b.axisymmetric:
        return found, 0.0
    radius = girth(b, x[0] + 0.5) / (2 * math.pi)
    return found, (_mu(mu[0], node) + _mu(mu[0], node + b.strides[0])) * edge_volume(b, node, 0) / (radius * radius)


def viscous_force(
    b: Block, node: Item, a: int, velocity: Array, mu: Viscosities, walls: FlowWalls, inflow: Array | None
) -> Item:
    """`inflow` is the walls' velocity, if it counts. The edges' zero padding stands for a wall at rest."""
    (conductances, hoop), own, along = couplings(b, node, a, mu, walls), velocity[a, node], b.strides[a]
    force = -hoop * own
    for arm, conductance in enumerate(conductances):
        c, way = arm // 2, arm % 2 * 2 - 1
        rise = velocity[a, node + way * b.strides[c]] - own
        if c != a:
            corner = node - (way < 0) * b.strides[c]
            rise = rise + way * (velocity[c, corner + along] - velocity[c, corner]) * (b.spacing[c] / b.spacing[a])
        elif inflow is not None:
            at_wall = position(b, node)[a] + arm % 2 == (b.low, b.high)[arm % 2][a]
            rise = rise + np.where(at_wall, inflow[a, node + arm % 2 * along], 0.0)
        force = force + conductance * rise
    return force
