"""The interface law at the cut nodes: each arm's end value in terms of nearby nodes."""

from functools import cached_property

import numpy as np

from ..backends import Array
from ..model.fields import Field
from .domain import Domain, Side
from .melting import front_temperature

MU_OWN, MU_OTHER, RATIO, EXTRA = range(4)  # the rows of the law table, as in kernels/scalar/law.cuh
PROBE = 0.125  # cells either side of a crossing at which a law's tangential slope is taken


class Closure:
    """The weights for one position of the interface, with the coefficients of one time."""

    def __init__(self, domain: Domain, time: float) -> None:
        self.domain, self.version, self.time = domain, domain.interface.version, time
        block, interface, statement, xp = domain.block, domain.interface, domain.statement, domain.xp
        nodes, count, arms = interface.cut.nodes, interface.cut.count, 2 * block.dimension
        crossings = interface.crossings
        self.contact = not statement.is_zero("interface.resistance")
        position = block.position(nodes)
        at_ends = xp.stack([position == block.column("low"), position == block.column("high")], axis=1)
        self._missing = at_ends.reshape(arms, count)

        mu = domain.at_nodes("mu", nodes, time)
        law = xp.zeros((4, arms, count))
        flat = law.reshape(4, arms * count)
        law[MU_OWN], law[MU_OTHER] = mu, -1
        self.mu_own, self.mu_other = domain.own_and_other("mu", time)
        flat[MU_OWN, crossings.entry] = self.mu_own
        if not statement.melting:
            self.partition = domain.on_interface("interface.partition", time)
            flat[MU_OTHER, crossings.entry] = self.mu_other
            flat[RATIO, crossings.entry] = xp.where(crossings.outside, self.partition, 1 / self.partition)
            self.resistance = domain.on_interface("interface.resistance", time)
            if self.contact:
                flat[EXTRA, crossings.entry] = self.resistance * xp.where(crossings.outside, self.partition, 1.0)
            else:
                self._partition_slope = self._slope(statement["interface.partition"], time)
                flat[EXTRA, crossings.entry] = self._partition_slope * xp.where(
                    crossings.outside, 1.0, -1 / self.partition**2
                )
        self._on_walls = [(side, xp.flatnonzero(self._missing[side.arm])) for side in domain.sides if not side.fixed]
        for side, owners in self._on_walls:
            law[MU_OTHER, side.arm, owners] = self._wall_law(side, owners, time, 0)[1]

        width = (29, 123)[block.dimension - 2] if self.contact else 1 + 2 * arms + arms * (arms - 2) // 8
        self.reach = 3 if self.contact else 2
        self.columns, self.weights = xp.empty((width, count), dtype=np.int32), xp.empty((arms, width, count))
        self._response, self._pull = xp.empty((arms, arms, count)), xp.empty((arms, count))
        rest = (
            interface.kind,
            interface.theta,
            interface.normal,
            law,
            self.columns,
            self.weights,
            self._response,
            self._pull,
        )
        if self.contact:
            block.run("contact_closure", count, nodes, *rest)
        else:
            block.run("closure", count, nodes, interface.phi, *rest)
        self.ratio = law[RATIO].max(axis=0)
        self.pulls = self._shortley_weller(mu, time)

    def is_current(self, time: float) -> bool:
        varies = self.domain.statement.varies_in_time("mu", "partition", "resistance", "coefficient")
        return self.version == self.domain.interface.version and (time == self.time or not varies)

    def release(self) -> None:
        """Frees the large tables, once the ends are known and the interface is sure to move."""
        self.version = -1
        self.columns = self.weights = self._response = self._pull = None

    def _shortley_weller(self, mu: Array, time: float) -> Array:
        """The factor of (end - u) on each arm in div(mu grad u). An arm out of the box mirrors its opposite."""
        domain, xp = self.domain, self.domain.xp
        block, interface = domain.block, domain.interface
        paired = (block.dimension, 2, interface.cut.count)
        missing = self._missing.reshape(paired)

        def mirrored(table: Array) -> Array:
            return xp.where(missing, table.reshape(paired)[:, ::-1], table.reshape(paired))

        if domain.pair("mu") is None:
            steps = (block.column("strides") * (2 * xp.arange(2) - 1))[:, :, None]
            ends = domain.at_nodes("mu", (interface.cut.nodes + steps * ~missing).ravel(), time)
            ends[interface.crossings.entry] = self.mu_own
            mu = (mu + mirrored(ends)) / 2
        theta = mirrored(interface.theta)
        pulls = 2 * mu / (theta * theta.sum(axis=1, keepdims=True) * block.column("spacing")[:, :, None] ** 2)
        return xp.ascontiguousarray(pulls).reshape(self._missing.shape)

    def _wall_law(self, side: Side, owners: Array, time: float, component: int) -> tuple[Array, Array]:
        domain = self.domain
        nodes = domain.interface.cut.nodes[owners]
        points = domain.block.position(nodes)
        return domain.wall_law(side, time, component, points, domain.interface.phi[nodes])

    @cached_property
    def _probes(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """Two points about each crossing, along the tangential part of its arm, and the length between them."""
        block, crossings, xp = self.domain.block, self.domain.interface.crossings, self.domain.xp
        along = (xp.arange(block.dimension)[:, None] == crossings.axis) - crossings.along_axis(
            crossings.normal
        ) * crossings.normal
        step = PROBE * min(block.spacing) * along / block.column("spacing")
        # Stay in the box: where one probe would leave it, both move in.
        room = xp.stack([crossings.points - block.column("low"), block.column("high") - crossings.points])
        ahead, behind = ((abs(step) <= xp.where(way * step > 0, room[1], room[0])).all(axis=0) for way in (1, -1))
        probes = []
        for points in (crossings.points + ahead * step, crossings.points - behind * step):
            gradient = xp.empty(points.shape)
            block.interpolate(self.domain.interface.phi, points, 4, gradient)
            probes.append((points, gradient / (xp.sqrt((gradient * gradient).sum(axis=0)) + 1e-300)))
        return PROBE * min(block.spacing) * xp.maximum(1.0 * ahead + 1.0 * behind, 1.0), probes

    def _slope(self, field: Field, time: float) -> Array:
        """The component along each crossing's arm of a field's gradient within the interface."""
        if field.constant is not None:
            return 0.0
        length, probes = self._probes
        ahead, behind = (self.domain.sampler.at(field, points, time, normal=normal) for points, normal in probes)
        return (ahead - behind) / length

    def offsets(self, time: float, component: int) -> Array:
        """The part of each arm's end value that comes from the data of the law and the walls."""
        domain, xp = self.domain, self.domain.xp
        crossings, statement = domain.interface.crossings, domain.statement
        data = xp.zeros(self._pull.shape)
        if statement.melting:
            data.ravel()[crossings.entry] = front_temperature(domain, time, crossings.points, crossings.normal)
        else:
            term = domain.on_interface("interface.flux", time, component)
            if not self.contact:
                term = xp.where(crossings.outside, term, -term) * crossings.along_axis(crossings.normal)
            if not statement.is_zero("interface.value"):
                # Seen from outside, u_in = partition (u_out - value). From inside, u_out = u_in / partition + value.
                value = domain.on_interface("interface.value", time, component)
                factor = xp.where(crossings.outside, -self.partition, 1.0)
                term = term + self._pull.ravel()[crossings.entry] * factor * value
                if not self.contact:
                    slope = self._slope(statement.component("interface.value", component), time)
                    term = term - self.mu_other * (factor * slope - crossings.outside * value * self._partition_slope)
            data.ravel()[crossings.entry] = term
        for side, owners in self._on_walls:
            data[side.arm, owners] = self._wall_law(side, owners, time, component)[0]
        offsets = xp.empty(data.shape)
        domain.block.run("arm_offsets", data.shape[1], self._response, data, offsets)
        return offsets

    def ends(self, u: Array, offsets: Array) -> Array:
        """The values at the ends of the arms. With no offsets, just their linear part."""
        cut = self.domain.interface.cut
        out = self.domain.xp.empty(self._pull.shape)
        self.domain.block.run(
            "arm_ends", cut.count, cut.nodes, len(self.columns), self.columns, self.weights, offsets, u, out
        )
        return out
