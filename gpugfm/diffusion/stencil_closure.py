"""The second-order closure, for an interface that the grid resolves."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Block, ClosureTables
from ..backends.items import Item, at, girth, position, sided
from ..levelset.interface import OUTSIDE, Interface
from ..model import Field
from .closure import Closure
from .coefficients import PhaseField, WallCondition

MU_OWN, MU_OTHER, RATIO, RATIO_SLOPE, RESISTANCE = 0, 1, 2, 3, 3  # the rows of kernels/diffusion/law.cuh's table
GIVEN = -1  # in the row MU_OTHER: the value at the arm's end is given


class StencilClosure(Closure):
    reach = 3  # cells that a row spans
    guards = False  # whether rows may give up their order for a good conductor's heat; see closure.cu
    ends_at_values = False  # whether a cut arm leads to a given value, and not to the other side
    sink: Array | None = None  # at the crossings, the part of the flux jump that is in proportion to a side's own u
    fitted = False  # whether each side's slope is a least-squares fit's, as in contact.cu

    def __init__(self, mu: PhaseField, walls: Sequence[WallCondition], time: float, uses: Sequence[Field]) -> None:
        super().__init__(mu, walls, time, uses)
        block, xp = self.block, self.xp
        nodes, count, arms = self.interface.cut.nodes, self.interface.cut.count, 2 * block.dimension
        on_nodes, law, self.ratio = mu.briefly_at(nodes, time), xp.empty((4, arms, count)), xp.empty(count)
        self.sample_law()
        block.each(_fill_law, count, self, on_nodes, law)
        touched = [wall for wall in walls if not wall.fixed and self.interface.touches(wall.arm)]
        position = block.position(nodes) if touched else nodes
        self._on_walls = [(one, xp.flatnonzero(position[one.wall.axis] == one.wall.plane)) for one in touched]
        for wall, owners in self._on_walls:
            law[MU_OTHER, wall.arm, owners] = self._wall_law(wall, owners, time, 0)[1]

        columns, weights = xp.empty((self.width, count), dtype=np.int32), xp.empty((arms, self.width, count))
        rest = xp.empty((arms, arms, count)), xp.empty((arms, count)), xp.empty(count, dtype=np.int32)
        self.tables = ClosureTables(columns, weights, *rest)
        interface = {"kind": self.interface.kind, "theta": self.interface.theta, "normal": self.interface.normal}
        guarded = {"phi": self.interface.phi, "guarded": int(self.guards and time != self.geometry.start)}
        kernel, more = ("contact_closure", {"sink": self._by_arm(self.sink)}) if self.fitted else ("closure", guarded)
        block.run(kernel, count=count, nodes=nodes, **interface, **more, law=law, tables=self.tables)
        self.stencil_weights = xp.empty((arms, count))
        block.each(_shortley_weller, count, self, on_nodes, self._mu_at_ends())

    @property
    def width(self) -> int:
        """A row's nodes: its own, two along each arm, and a diagonal one for each pair of axes; or all in reach."""
        if self.fitted:
            return 29 if self.block.dimension == 2 else 123
        return 1 + 4 * self.block.dimension + self.block.dimension * (self.block.dimension - 1) // 2

    def sample_law(self) -> None:
        """Finds what `law_rows` and `coarse_face` read."""

    def law_rows(self, j: Item) -> dict[int, Item]:
        """In a fused function, the law's rows of the table at a crossing. With none, its value is given."""
        return {}

    @abstractmethod
    def law_data(self, time: float, k: int) -> tuple[Array | float, Array | float]:
        """The right side of the law's equation at the crossings: a factor of the inward normal's part, and the rest."""

    @abstractmethod
    def coarse_face(self, j: Item, area: Item, h: Item) -> tuple[Item, Item | None]:
        """In a fused function, for multigrid: the conductance of a crossing's face, and any to a given value."""

    def _by_arm(self, values: Array | None) -> Array | None:
        if values is None:
            return None
        table = self.xp.empty(self.interface.theta.shape)
        self.block.each(_fill_data, table.shape[1], self.interface, 0.0, values, table)
        return table

    def _mu_at_ends(self) -> Array | None:
        if self.mu.constants:
            return None
        ends = self.xp.empty(self.interface.theta.shape, dtype=np.int64)
        self.block.each(_neighbours, ends.shape[1], self.interface.cut.nodes, ends)
        return self.mu.at_nodes(ends.ravel(), self.time).reshape(ends.shape)

    def _wall_law(self, wall: WallCondition, owners: Array, time: float, k: int) -> tuple[Array, Array]:
        nodes = self.interface.cut.nodes[owners]
        return wall.flux_law(time, k, points=self.block.position(nodes), phi=self.interface.phi[nodes])

    def offsets(self, time: float, k: int) -> Array:
        shape, parts = self.interface.theta.shape, self.law_data(time, k)
        if not self._on_walls and all(isinstance(part, float) and part == 0 for part in parts):
            return self.xp.zeros(shape)
        data, offsets = self.xp.empty(shape), self.xp.empty(shape)
        self.block.each(_fill_data, shape[1], self.interface, *parts, data)
        for wall, owners in self._on_walls:
            data[wall.arm, owners] = self._wall_law(wall, owners, time, k)[0]
        self.block.run("arm_offsets", count=data.shape[1], response=self.tables.response, data=data, offsets=offsets)
        return offsets

    def interface_values(self, u: Array, offsets: Array | None = None) -> Array:
        cut, out = self.interface.cut, self.xp.empty(self.interface.theta.shape)
        table = {"width": self.width, "columns": self.tables.columns, "weights": self.tables.weights}
        self.block.run("interface_values", count=cut.count, nodes=cut.nodes, **table, offsets=offsets, u=u, out=out)
        return out


def _missing(b: Block, node: Item) -> list[Item]:
    """By arm, whether it points out of the box."""
    return [x == end for x, *ends in zip(position(b, node), b.low, b.high, strict=True) for end in ends]


def _neighbours(b: Block, i: Item, nodes: Array, out: Array) -> None:
    for arm, missing in enumerate(_missing(b, nodes[i])):
        out[arm, i] = nodes[i] + np.where(missing, 0, (arm % 2 * 2 - 1) * b.strides[arm // 2])


def _fill_law(b: Block, i: Item, closure: StencilClosure, on_nodes: tuple[Array | float, ...], law: Array) -> None:
    interface = closure.interface
    ratio: Item = 0.0
    uncut = {MU_OWN: sided(on_nodes, interface.kind[interface.cut.nodes[i]] & OUTSIDE > 0, i), MU_OTHER: float(GIVEN)}
    for arm, (cut, j) in enumerate(interface.arms_of(i)):
        rows = uncut | {MU_OWN: closure.own_and_other(j)[0]} | closure.law_rows(j)
        for row in range(4):
            law[row, arm, i] = np.where(cut, rows.get(row, 0.0), uncut.get(row, 0.0))
        ratio = np.maximum(ratio, np.where(cut, rows.get(RATIO, 0.0), 0.0))
    closure.ratio[i] = ratio


def _shortley_weller(
    b: Block, i: Item, closure: StencilClosure, on_nodes: tuple[Array | float, ...], at_ends: Array | None
) -> None:
    """The factor of (end - u) on each arm in div(mu grad u). An arm out of the box mirrors its opposite."""
    interface = closure.interface
    node, thetas = interface.cut.nodes[i], [row[i] for row in interface.theta]
    own, missing = sided(on_nodes, interface.kind[node] & OUTSIDE > 0, i), _missing(b, node)
    mus = [own] * len(thetas)
    if at_ends is not None:
        pairs = zip(interface.arms_of(i), at_ends, strict=True)
        mus = [(own + np.where(cut, closure.own_and_other(j)[0], end[i])) / 2 for (cut, j), end in pairs]
    thetas, mus = ([np.where(missing[k], part[k ^ 1], part[k]) for k in range(len(part))] for part in (thetas, mus))
    if b.axisymmetric:
        mus[:2] = (mu * ring for mu, ring in zip(mus, _rings(b, position(b, node)[0], thetas, missing), strict=False))
    for k, theta in enumerate(thetas):
        span, h = np.where(closure.tables.rough[i] != 0, 2.0, theta + thetas[k ^ 1]), b.spacing[k // 2]
        closure.stencil_weights[k, i] = 2 * mus[k] / (theta * span * h * h)


def _rings(b: Block, x: Item, thetas: list[Item], missing: list[Item]) -> list[Item]:
    """The girth half way along each radial arm, over its mean between those two places.

    The end of an arm out of the box is that of its opposite plus a term in the wall's flux. It takes the wall's girth,
    which is that term's, and the opposite arm makes up the rest.
    """
    ends = [girth(b, x + np.where(missing[k], 0.0, (k - 0.5) * thetas[k])) for k in (0, 1)]
    return [np.where(missing[1 - k], 2 * ends[k] - ends[1 - k], ends[k]) * 2 / sum(ends) for k in (0, 1)]


def _fill_data(
    b: Block, i: Item, interface: Interface, along_normal: Array | float, rest: Array | float, data: Array
) -> None:
    inwards = np.where(interface.kind[interface.cut.nodes[i]] & OUTSIDE > 0, 1.0, -1.0)
    for arm, (cut, j) in enumerate(interface.arms_of(i)):
        data[arm, i] = np.where(
            cut, inwards * at(along_normal, j) * interface.normal[arm // 2, arm, i] + at(rest, j), 0.0
        )
