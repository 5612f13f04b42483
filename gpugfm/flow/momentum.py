"""The momentum equation with the old pressure: (rate mass - viscous) V = forces, by conjugate gradients."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced
from ..linalg.gmres import ROUNDING, NotConverged, NotFinite
from .pressure import edge_mass
from .staggered import edge_volume
from .stress import Viscosities, couplings, viscous_force
from .walls import FlowWalls, ends, on_any


class Matrix(NamedTuple):
    rate: float
    faces: Array  # the projection's, which hold the density
    mu: Viscosities
    walls: FlowWalls


class Forces(NamedTuple):
    pressure: Array | None
    gravity: list[float]
    per_volume: Array | None  # on the nodes


def is_free(b: Block, node: Item, a: int, walls: FlowWalls) -> Item:
    on_walls = ends(b, node)
    return ~(on_walls[2 * a + 1] | on_any(walls.holds, on_walls, a))


def impose_walls(b: Block, node: Item, walls: FlowWalls, guess: Array, out: Array) -> None:
    """On the edges along them."""
    on_walls = ends(b, node)
    for a, stride in enumerate(b.strides):
        inwards = sum(
            np.where(on & (walls.open[arm] > 0), (1 - arm % 2 * 2) * b.strides[arm // 2], 0)
            for arm, on in enumerate(on_walls)
            if arm // 2 != a
        )
        value = guess[a, node + inwards]
        wall: Any = 0.0 if walls.velocity is None else (walls.velocity[a, node] + walls.velocity[a, node + stride]) / 2
        out[a, node] = np.where(on_any(walls.sticks, on_walls, a) & ~on_walls[2 * a + 1], wall, value)


def body_force(b: Block, node: Item, a: int, mass: Item, forces: Forces) -> Item:
    step, per_volume = b.strides[a], 0.0
    if forces.pressure is not None:
        per_volume = (forces.pressure[node] - forces.pressure[node + step]) * (1 / b.spacing[a])
    if forces.per_volume is not None:
        per_volume = per_volume + (forces.per_volume[a, node] + forces.per_volume[a, node + step]) / 2
    return mass * forces.gravity[a] + edge_volume(b, node, a) * per_volume


def driving_force(b: Block, node: Item, a: int, m: Matrix, forces: Forces, value: Array, lag: float, x: Array) -> Item:
    """Less the viscous one. BDF2's history is the share `lag` of the way from the departure value to the guess x."""
    mass = edge_mass(b, node, a, m.faces)
    return m.rate * mass * (1 - lag) * (value[a, node] - x[a, node]) + body_force(b, node, a, mass, forces)


def first_residual(
    b: Block, node: Item, m: Matrix, forces: Forces, value: Array, lag: float, x: Array, r: Array, inverse: Array
) -> None:
    found = []
    for a in range(b.dimension):
        mass, (conductances, hoop), free = (
            edge_mass(b, node, a, m.faces),
            couplings(b, node, a, m.mu, m.walls),
            is_free(b, node, a, m.walls),
        )
        force = driving_force(b, node, a, m, forces, value, lag, x)
        force = force + viscous_force(b, node, a, x, m.mu, m.walls, m.walls.velocity)
        found.append((np.where(free, force, 0.0), np.where(free, 1 / (m.rate * mass + sum(conductances) + hoop), 0.0)))
    for a, (force, scale) in enumerate(found):
        r[a, node], inverse[a, node] = force, scale


def _start(b: Block, node: Item, r: Array, inverse: Array, x: Array, p: Array) -> Reduced:
    found = [(r[a, node], inverse[a, node], x[a, node]) for a in range(b.dimension)]
    for a, (residual, scale, _) in enumerate(found):
        p[a, node] = residual * scale
    return [
        sum(residual * residual * scale for residual, scale, _ in found),
        sum(np.where(scale > 0, own * own / scale, 0.0) for _, scale, own in found),
    ], []


def _product(b: Block, node: Item, m: Matrix, p: Array, q: Array) -> Reduced:
    own = [p[a, node] for a in range(b.dimension)]
    found = [
        m.rate * edge_mass(b, node, a, m.faces) * own[a] - viscous_force(b, node, a, p, m.mu, m.walls, None)
        for a in range(b.dimension)
    ]
    for a, value in enumerate(found):
        q[a, node] = value
    return [sum(one * value for one, value in zip(own, found, strict=True))], []


def _descend(b: Block, node: Item, length: float, p: Array, q: Array, inverse: Array, x: Array, r: Array) -> Reduced:
    total: Item = 0.0
    for a in range(b.dimension):
        x[a, node] = x[a, node] + length * p[a, node]
        r[a, node] = residual = r[a, node] - length * q[a, node]
        total = total + residual * residual * inverse[a, node]
    return [total], []


def _turn(b: Block, node: Item, kept: float, r: Array, inverse: Array, p: Array) -> None:
    for a in range(b.dimension):
        p[a, node] = r[a, node] * inverse[a, node] + kept * p[a, node]


def conjugate_gradients(
    block: Block, matrix: Matrix, x: Array, r: Array, inverse: Array, rtol: float, most: int
) -> None:
    """With Jacobi's preconditioner, whose `inverse` diagonal is zero on the edges that are given."""
    with block.borrow(block.dimension) as p, block.borrow(block.dimension) as q:
        square, size = block.reduce(_start, None, r, inverse, x, p).sums.tolist()
        target = max(rtol**2 * square, ROUNDING**2 * size)
        for _ in range(most):
            if not math.isfinite(square):
                raise NotFinite
            if square <= target:
                return
            block.exchange_halo(p, 1)
            length = square / float(block.reduce(_product, None, matrix, p, q).sums[0])
            before, square = square, float(block.reduce(_descend, None, length, p, q, inverse, x, r).sums[0])
            if square > target:
                block.each(_turn, None, square / before, r, inverse, p)
    raise NotConverged(f"after {most} iterations the viscous solve had not reached {rtol:.1e}")


def acceleration(
    b: Block, node: Item, faces: Array, forces: Forces, departed: Array, velocity: Array, rate: float, out: Array
) -> None:
    """But for the pressure and the viscosity. `out` starts as the surface tension."""
    for a in range(b.dimension):
        mass = edge_mass(b, node, a, faces)
        value = (out[a, node] + body_force(b, node, a, mass, forces)) / mass + rate * (
            departed[a, node] - velocity[a, node]
        )
        out[a, node] = np.where(ends(b, node)[2 * a + 1], 0.0, value)
