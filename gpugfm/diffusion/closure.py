"""The interface law at the cut nodes: the value at the end of each arm, in terms of nearby nodes and of the data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..backends import Array, ClosureTables
from ..model import Field, names_time
from .coefficients import PhaseField, WallCondition

MU_OWN, MU_OTHER, RATIO, RATIO_SLOPE, RESISTANCE = 0, 1, 2, 3, 3  # the rows of kernels/diffusion/law.cuh's table
GIVEN = -1  # in the row MU_OTHER: the value at the arm's end is given


class Closure(ABC):
    """For one position of the interface, with the coefficients of one time. Each law has its own kinds."""

    mean_partition = 1.0  # u inside over this is about continuous with u outside
    ratio: Array  # by cut node: u across the interface over its own, in equilibrium

    def __init__(self, mu: PhaseField, walls: Sequence[WallCondition], time: float, uses: Sequence[Field]) -> None:
        """`uses` are the law's own coefficients."""
        self.geometry, self.interface, self.time, self.mu = mu.geometry, mu.geometry.interface, time, mu
        self.block, self.xp, self.crossings = mu.geometry.block, mu.geometry.xp, mu.geometry.interface.crossings
        self.version = self.interface.version
        self._varies = names_time([*mu.fields, *uses, *(wall.coefficient for wall in walls if wall.coefficient)])
        self.mu_own, self.mu_other = mu.own_and_other(time)
        self.contrast = self._contrast()

    @abstractmethod
    def offsets(self, time: float, k: int) -> Array:
        """The part of each arm's end value that comes from the data of the law and the walls."""

    @abstractmethod
    def interface_values(self, u: Array, offsets: Array | None = None) -> Array:
        """u at the ends of the cut nodes' arms, on each node's own side. With no offsets, just their linear part."""

    def _contrast(self) -> float:
        """How much better one side conducts than the other, or holds its u the more. An insulator exchanges nothing."""
        if self.mu.zero_sides:
            return 1.0
        constants = self.mu.constants
        mu = constants[0] / constants[1] if constants else self.block.extremes(self.mu_own / self.mu_other)[1]
        return max(mu, 1 / mu, 1.0) * max(self.mean_partition, 1 / self.mean_partition)

    def mu_by_phase(self) -> tuple[Array, Array]:
        """At the crossings: inside, and outside."""
        inside = self.xp.where(self.crossings.outside, self.mu_other, self.mu_own)
        return inside, self.mu_own + self.mu_other - inside

    def is_current(self, time: float) -> bool:
        changes = self._varies or self.time == self.geometry.start
        return self.version == self.interface.version and (time == self.time or not changes)

    def release(self) -> None:
        """Frees the large tables, once the interface values are known and the interface is sure to move."""
        self.version = -1
        vars(self).pop("tables", None)


class StencilClosure(Closure):
    """Second order, for an interface that the grid resolves."""

    reach = 3  # cells that a row spans
    guards = False  # whether rows may give up their order for a good conductor's heat; see closure.cu
    fitted = False  # whether each side's slope is a least-squares fit's, as in contact.cu

    def __init__(self, mu: PhaseField, walls: Sequence[WallCondition], time: float, uses: Sequence[Field]) -> None:
        super().__init__(mu, walls, time, uses)
        block, xp = self.block, self.xp
        nodes, count, arms = self.interface.cut.nodes, self.interface.cut.count, 2 * block.dimension
        position = block.position(nodes)
        at_walls = xp.stack([position == block.column("low"), position == block.column("high")], axis=1)
        self._missing = at_walls.reshape(arms, count)

        on_nodes, law = mu.at_nodes(nodes, time), xp.zeros((4, arms, count))
        law[MU_OWN], law[MU_OTHER] = on_nodes, GIVEN
        for row, values in ({MU_OWN: self.mu_own} | self.law_rows()).items():
            law[row].ravel()[self.interface.crossings.entry] = values
        self._on_walls = [(wall, xp.flatnonzero(self._missing[wall.arm])) for wall in walls if not wall.fixed]
        for wall, owners in self._on_walls:
            law[MU_OTHER, wall.arm, owners] = self._wall_law(wall, owners, time, 0)[1]

        columns, weights = xp.empty((self.width, count), dtype=np.int32), xp.empty((arms, self.width, count))
        rest = xp.empty((arms, arms, count)), xp.empty((arms, count)), xp.empty(count, dtype=np.int32)
        self.tables = ClosureTables(columns, weights, *rest)
        interface = {"kind": self.interface.kind, "theta": self.interface.theta, "normal": self.interface.normal}
        guarded = {"phi": self.interface.phi, "guarded": int(self.guards and time != self.geometry.start)}
        kernel, more = ("contact_closure", {}) if self.fitted else ("closure", guarded)
        block.run(kernel, count=count, nodes=nodes, **interface, **more, law=law, tables=self.tables)
        self.ratio = law[RATIO].max(axis=0)
        self.stencil_weights = self._shortley_weller(mu, on_nodes)

    @property
    def width(self) -> int:
        """A row's nodes: its own, two along each arm, and a diagonal one for each pair of axes; or all in reach."""
        if self.fitted:
            return 29 if self.block.dimension == 2 else 123
        return 1 + 4 * self.block.dimension + self.block.dimension * (self.block.dimension - 1) // 2

    @abstractmethod
    def law_rows(self) -> dict[int, Array | float]:
        """The law's rows of the table, at the crossings."""

    @abstractmethod
    def law_data(self, time: float, k: int) -> Array:
        """The right side of the law's equation at each crossing, for one component."""

    @abstractmethod
    def coarse_operator(self, area: Array, h: Array) -> tuple[Array, Array | None]:
        """For multigrid's finite volumes: the conductance of each crossing's face, and any to a given value."""

    def _shortley_weller(self, mu: PhaseField, on_arms: Array) -> Array:
        """The factor of (end - u) on each arm in div(mu grad u). An arm out of the box mirrors its opposite."""
        block, interface, xp = self.block, self.interface, self.xp
        paired = (block.dimension, 2, interface.cut.count)
        missing = self._missing.reshape(paired)

        def mirrored(table: Array) -> Array:
            return xp.where(missing, table.reshape(paired)[:, ::-1], table.reshape(paired))

        if mu.constants is None:
            steps = (block.column("strides") * (2 * xp.arange(2) - 1))[:, :, None]
            at_ends = mu.at_nodes((interface.cut.nodes + steps * ~missing).ravel(), self.time)
            at_ends[interface.crossings.entry] = self.mu_own
            on_arms = (on_arms + mirrored(at_ends)) / 2
        theta = mirrored(interface.theta)
        span = xp.where(self.tables.rough, 2.0, theta.sum(axis=1, keepdims=True))
        weights = 2 * on_arms / (theta * span * block.column("spacing")[:, :, None] ** 2)
        return xp.ascontiguousarray(weights).reshape(self._missing.shape)

    def _wall_law(self, wall: WallCondition, owners: Array, time: float, k: int) -> tuple[Array, Array]:
        nodes = self.interface.cut.nodes[owners]
        return wall.flux_law(time, k, points=self.block.position(nodes), phi=self.interface.phi[nodes])

    def offsets(self, time: float, k: int) -> Array:
        data, offsets = self.xp.zeros(self._missing.shape), self.xp.empty(self._missing.shape)
        data.ravel()[self.interface.crossings.entry] = self.law_data(time, k)
        for wall, owners in self._on_walls:
            data[wall.arm, owners] = self._wall_law(wall, owners, time, k)[0]
        self.block.run("arm_offsets", count=data.shape[1], response=self.tables.response, data=data, offsets=offsets)
        return offsets

    def interface_values(self, u: Array, offsets: Array | None = None) -> Array:
        cut, out = self.interface.cut, self.xp.empty(self._missing.shape)
        table = {"width": self.width, "columns": self.tables.columns, "weights": self.tables.weights}
        self.block.run("interface_values", count=cut.count, nodes=cut.nodes, **table, offsets=offsets, u=u, out=out)
        return out
