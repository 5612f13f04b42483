"""The projection: -div(grad(increment) / density) = -rate div V, in finite volumes about the nodes."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, at, mean_girth, position, put, sided, widths
from ..diffusion.equation import SINGLE_PRECISION_CONTRAST
from ..levelset.geometry import Geometry
from ..levelset.interface import Crossings
from ..linalg.gmres import Gmres
from ..linalg.multigrid import Multigrid
from ..linalg.network import Network
from ..linalg.solver import LinearSolver
from .staggered import edge_volume
from .walls import FlowWalls, ends, inflow_at, on_any


class Projection:
    """Its matrix has, on each edge, the volume over the density and over the squared length.

    A cut edge has the mean density along it. The matrix, the forces and the correction all read that one number.
    """

    def __init__(self, geometry: Geometry, density: tuple[float, float], walls: FlowWalls, settings: Gmres) -> None:
        self.block, self.interface, self.density, self.walls = geometry.block, geometry.interface, density, walls
        self.matrix, self.singular = Network(self.block, walls.is_open), not any(walls.is_open)
        self.solver = LinearSolver(self.block, settings, walls.is_open, np.float64)
        dtype = np.float32 if max(density) / min(density) < SINGLE_PRECISION_CONTRAST else np.float64
        self._multigrid = (
            Multigrid(self.solver.vectors, walls.is_open, dtype) if settings.preconditioner == "multigrid" else None
        )
        self._volume = self.block.reduce(_volume, None).sums[0]
        self._made_for: object = None

    def assemble(self, held: bool = True) -> None:
        """The edges that no-slip walls have `held` take the greater density.

        The old pressure has not acted on them, so its error would blow the light phase along the wall.
        """
        block, interface, matrix, differ = self.block, self.interface, self.matrix, self.density[0] != self.density[1]
        version = (interface.version, held) if differ else 0
        if self._made_for == version:
            return
        self._made_for = None
        block.each(_fill_faces, None, interface.phi, self.density, matrix.faces)
        block.each(_cut_faces, len(interface.crossings.node), interface.crossings, self.density, matrix.faces)
        if held and differ and any(self.walls.sticks):
            nodes = self.walls.geometry.wall_nodes.nodes
            block.each(_wall_faces, len(nodes), nodes, self.walls.sticks, max(self.density), matrix.faces)
        matrix.exchange_halos()
        block.run("face_diagonal", faces=matrix.faces, mass=matrix.mass, diagonal=matrix.diagonal)
        if self._multigrid:
            unit = min(self.density) * min(block.spacing) ** 2 / (block.spacing[0] if block.axisymmetric else 1)
            block.each(
                _scale_faces, None, matrix.faces, unit, self._multigrid.finest.faces
            )  # into single precision's range
            self._multigrid.follow_finest(self.singular)
        if not self._multigrid or self.solver.settings.assembled:
            self.solver.forget()
        self._made_for = version

    def project(
        self, velocity: Array, rate: float, rtol: float, increment: Array, at_rest: bool = False
    ) -> list[float]:
        """Takes the divergence from a velocity, whose halo is filled, and finds the pressure that does so in 1 / rate.

        `at_rest` leaves out the walls' velocity. Returns the residuals.
        """
        block, walls, krylov = self.block, self.walls, self.solver.krylov
        product, inverse = self.solver.prepare(self.matrix, self._multigrid)
        inflow, excess = (None, 0.0) if at_rest else (walls.velocity, walls.excess / self._volume)
        with block.borrow() as rhs:
            krylov.lend([self._cleared(row) for row in block.pool.idle_rows()[:4]])
            size = block.reduce(_right_side, None, velocity, inflow, excess, rate, self.matrix.diagonal, rhs, increment)
            block.clear_halo(increment)
            krylov.solve(
                product, partial(product, rhs=rhs), inverse, increment, rtol, floor=lambda: math.sqrt(size.sums[0])
            )
        block.exchange_halo(increment, 1)
        block.each(_correct, None, increment, self.matrix.faces, 1 / rate, velocity)
        return krylov.residuals

    def _cleared(self, field: Array) -> Array:
        self.block.clear_halo(field)
        for wall, is_open in zip(self.walls.geometry.walls, self.walls.is_open, strict=True):
            if is_open:
                field[wall.nodes] = 0
        return field


def divergence(b: Block, node: Item, velocity: Array, inflow: Array | None) -> tuple[Item, Item]:
    """The net outflow from a node's cell, and the sum of the sizes of its terms, over the volume of a whole cell."""
    terms = [
        (2 * arm - 1) * edge_volume(b, node, a, arm) * velocity[a, node - (1 - arm) * stride] * (1 / h)
        for a, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True))
        for arm in (0, 1)
    ]
    return sum(terms) - (0.0 if inflow is None else inflow_at(b, node, inflow)), sum(map(abs, terms))


def node_volume(b: Block, node: Item) -> Item:
    return math.prod(widths(b, node)) * mean_girth(b, position(b, node)[0])


def edge_mass(b: Block, node: Item, a: int, faces: Array) -> Item:
    """Over the volume of a cell. It is finite where there is no edge."""
    volume, h = edge_volume(b, node, a), b.spacing[a]
    return volume * volume / (np.where(ends(b, node)[2 * a + 1], 1.0, faces[a, node]) * h * h)


def _volume(b: Block, node: Item) -> Reduced:
    return [node_volume(b, node)], []


def _fill_faces(b: Block, node: Item, phi: Array, density: Any, faces: Array) -> None:
    lightness = 1 / sided(density, phi[node] > 0, node)
    for a, h in enumerate(b.spacing):
        faces[a, node] = np.where(ends(b, node)[2 * a + 1], 0.0, edge_volume(b, node, a) * lightness / (h * h))


def _cut_faces(b: Block, j: Item, crossings: Crossings, density: Any, faces: Array) -> None:
    key, theta, outside = (crossings.axis[j], crossings.node[j]), crossings.theta[j], crossings.outside[j]
    own, other = sided(density, outside, j), sided(density, ~outside, j)
    put(faces, key, faces[key] * own / (theta * own + (1 - theta) * other), crossings.direction[j] > 0)


def _wall_faces(b: Block, i: Item, nodes: Array, sticks: list[float], density: float, faces: Array) -> None:
    node, on_walls = nodes[i], ends(b, nodes[i])
    for a, h in enumerate(b.spacing):
        put(
            faces,
            (a, node),
            edge_volume(b, node, a) / (density * h * h),
            on_any(sticks, on_walls, a) & ~on_walls[2 * a + 1],
        )


def _scale_faces(b: Block, node: Item, faces: Array, unit: float, out: Array) -> None:
    for a in range(b.dimension):
        out[a, node] = unit * faces[a, node]


def _right_side(
    b: Block,
    node: Item,
    velocity: Array,
    inflow: Array | None,
    excess: float,
    rate: float,
    diagonal: Array,
    rhs: Array,
    guess: Array,
) -> Reduced:
    (net, gross), scale = divergence(b, node, velocity, inflow), rate / diagonal[node]
    rhs[node], guess[node] = -scale * (net + excess * node_volume(b, node)), 0.0
    return [(scale * gross) * (scale * gross)], []


def _correct(b: Block, node: Item, increment: Array, faces: Array, dt: float, velocity: Array) -> None:
    for a, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True)):
        rise = increment[node + stride] - increment[node]
        velocity[a, node] = velocity[a, node] - dt * rise * faces[a, node] * h / edge_volume(b, node, a)


def relax_pressure(b: Block, node: Item, velocity: Array, mu: Array | float, walls: FlowWalls, pressure: Array) -> None:
    """The viscous stress of the divergence that the projection removes. Without it, creeping flow settles slowly."""
    rise = -at(mu, node) * divergence(b, node, velocity, walls.velocity)[0] / node_volume(b, node)
    pressure[node] = pressure[node] + np.where(on_any(walls.open, ends(b, node)), 0.0, rise)


def shown_pressure(b: Block, node: Item, pressure: Array, walls: FlowWalls, out: Array) -> Reduced:
    """Where two no-slip walls meet, no equation holds the pressure. It is extrapolated from within."""
    on_walls, steps = ends(b, node), [way * stride for stride in b.strides for way in (1, -1)]
    sticks = [on & (flag > 0) for on, flag in zip(on_walls, walls.sticks, strict=True)]
    inwards = sum(np.where(on, step, 0) for on, step in zip(sticks, steps, strict=True))
    inwards = np.where(sum(1 * on for on in sticks) > 1, inwards, 0)
    out[node] = value = 2 * pressure[node + inwards] - pressure[node + 2 * inwards]
    return [value * node_volume(b, node), node_volume(b, node)], []
