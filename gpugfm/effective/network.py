"""The cell problem on a network: voxels, or an interface that the grid does not resolve."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Block
from ..backends.items import Item, Reduced
from ..linalg.gmres import Gmres
from ..linalg.network import Network
from ..linalg.solver import LinearSolver

FIRST_RTOL = 3e-4  # the energy's error is about its square, times the first guess's energy
SHORT_RESTART = 5  # with multigrid it costs an iteration or two, and saves half the memory
Progress = Callable[[float], None]


def _fill_voxel_faces(network: Network, inside: NDArray[np.bool_], mus: Sequence[float], resistance: float) -> Array:
    """Harmonic means between the voxels' centres. Returns 1 on the voxels inside, and 2 on those outside."""
    block, xp = network.block, network.block.xp
    kind = block.zeros(dtype=np.int8)  # 0 beyond a wall
    block.view(kind)[...] = 2 - block.backend.asarray(inside[tuple(slice(a.start, a.stop) for a in block.axes)]).astype(
        np.int8
    )
    block.exchange_halo(kind, 1)
    for faces, stride, h in zip(network.faces, block.strides, block.spacing, strict=True):
        across = 2 * mus[0] * mus[1] / (mus[0] + mus[1] + 2 * mus[0] * mus[1] * resistance / h or 1)
        table = np.array([[0, 0, 0], [0, mus[0], across], [0, across, mus[1]]]) / h**2
        block.view(faces)[...] = block.backend.asarray(table.ravel())[block.view(3 * kind + xp.roll(kind, -stride))]
    return kind


class CellProblem:
    """`to_walls` are the conductances from the first and the last layer of voxels to the walls half a voxel away."""

    def __init__(self, network: Network, axis: int, to_walls: Sequence[Array] = ()) -> None:
        self.network, self.block, self.axis = network, network.block, axis
        self._walls = [(_layer(self.block, axis, end), 2 * end - 1, one) for end, one in enumerate(to_walls)]
        for layer, _, conductance in self._walls:
            self.block.view(network.mass)[layer] += conductance
        network.finish()
        self.w, self.iterations = self.block.zeros(), 0

    def _right_side(self) -> Array:
        """What the unit gradient alone leaves at each node."""
        block, faces, rhs = self.block, self.network.faces[self.axis], self.block.zeros()
        own = block.view(rhs)
        own[...] = block.view(faces) - _shifted(block, faces, self.axis, -1)
        for layer, way, conductance in self._walls:
            own[layer] += way * conductance / 2
        own *= block.spacing[self.axis]
        own /= block.view(self.network.diagonal)
        return rhs

    def solve(self, settings: Gmres | None, progress: Progress) -> None:
        """With no rtol, it goes on until the error is as small against the answer as against the first guess."""
        network, rhs, rtol = self.network, self._right_side(), settings and settings.rtol
        solver = LinearSolver(self.block, settings or Gmres(restart=SHORT_RESTART), network.fixed, np.float64)
        (product, inverse), start = solver.prepare(network), self.energy(self)

        def reduce(by: float, done: float, share: float) -> None:
            solver.krylov.watch = lambda left: progress(done + share * min(math.log(max(left, by)) / math.log(by), 1))
            self.iterations += solver.krylov.solve(product, partial(product, rhs=rhs), inverse, self.w, by)
            self.block.exchange_halo(self.w, 1)

        reduce(rtol or FIRST_RTOL, 0.0, 0.8)
        if not rtol and start and (further := math.sqrt(self.energy(self) / start)) < 0.3:
            reduce(max(further, 1e-9), 0.8, 0.2)

    def energy(self, other: "CellProblem") -> float:
        """The sum over the edges of the conductance times the two problems' rises, over the volume of a cell."""
        block, walls = self.block, self.block.xp.zeros(())
        edges = block.reduce(_energy, None, self.network.faces, [self.w, other.w], [self.axis, other.axis])
        for layer, way, conductance in self._walls if other is self else ():
            walls += (conductance * (block.spacing[self.axis] / 2 - way * block.view(self.w)[layer]) ** 2).sum()
        return float(edges.sums[0] + block.allreduce(walls))


def _energy(b: Block, node: Item, faces: Array, fluctuations: list[Array], axes: list[int]) -> Reduced:
    def rise(w: Array, axis: int, a: int) -> Item:
        return w[node + b.strides[a]] - w[node] + b.spacing[a] * (axis == a)

    pairs = list(zip(fluctuations, axes, strict=True))
    return [sum(faces[a, node] * rise(*pairs[0], a) * rise(*pairs[1], a) for a in range(b.dimension))], []


def _shifted(block: Block, field: Array, a: int, step: int) -> Array:
    window = (*block.window[:a], slice(block.begin[a] + step, block.end[a] + step), *block.window[a + 1 :])
    return block.grid_of(field)[window]


def _layer(block: Block, a: int, end: int) -> tuple[slice, ...]:
    """Of a view, the layer at one end of the box; empty on a rank that does not reach it."""
    held = slice(-1, None) if end else slice(1)
    return (*[slice(None)] * a, held if block.axes[a].is_wall(end) else slice(0))


def voxel_problem(
    block: Block, inside: NDArray[np.bool_], mus: Sequence[float], resistance: float, axis: int
) -> CellProblem:
    network = Network(block, [False] * 2 * block.dimension)
    kind = block.view(_fill_voxel_faces(network, inside, mus, resistance))
    half_voxel = block.backend.asarray(2 * np.array([0.0, *mus]) / block.spacing[axis] ** 2)
    ends = () if block.axes[axis].periodic else (0, 1)
    return CellProblem(network, axis, [half_voxel[kind[_layer(block, axis, end)]] for end in ends])
