"""The solution at one time, with what follows from it: interface values and ghost values."""

import math
from functools import cached_property

import numpy as np

from ..backends import Array
from ..levelset.interface import OUTSIDE
from .closure import Closure
from .domain import Domain


class State:
    """`change` is u less its value one step back along the characteristic. Both have filled halos."""

    def __init__(
        self,
        domain: Domain,
        time: float,
        u: Array,
        change: Array,
        earlier: "State | None" = None,
        initial: bool = False,
    ) -> None:
        self.domain, self.time, self.u, self.change, self.initial = domain, time, u, change, initial
        self.closure: Closure = (
            earlier.closure if earlier and earlier.closure.is_current(time) else Closure(domain, time)
        )

    def forget(self) -> None:
        """Drops what was derived from u and the interface, after either has changed."""
        if not self.closure.is_current(self.time):
            self.closure = Closure(self.domain, self.time)
        for name in ("offsets", "ends", "ghosts", "linear_ghosts"):
            self.__dict__.pop(name, None)

    @cached_property
    def offsets(self) -> list[Array]:
        return [self.closure.offsets(self.time, k) for k in range(len(self.u))]

    @cached_property
    def ends(self) -> list[Array]:
        ends = [self.closure.ends(u, offsets) for u, offsets in zip(self.u, self.offsets, strict=True)]
        interface, xp = self.domain.interface, self.domain.xp
        for u, table in zip(self.u, ends, strict=True) if self.initial else ():
            # Initial data need not obey the law. Where it does not, each side keeps to its own values.
            here = u[interface.cut.nodes]
            room = 2 * (abs(table - here) * (interface.theta == 1)).max(axis=0)
            table[...] = xp.clip(table, here - room, here + room)
        return ends

    def on_crossings(self) -> Array:
        """u at each crossing, on the side of its node."""
        return self.domain.xp.stack([ends.ravel()[self.domain.interface.crossings.entry] for ends in self.ends])

    @cached_property
    def ghosts(self) -> Array:
        return self._make_ghosts(fitted=True)

    @cached_property
    def linear_ghosts(self) -> Array:
        """The paper's. They are one cell deep, which is too little for the measures."""
        return self._make_ghosts(fitted=False)

    def _make_ghosts(self, fitted: bool) -> Array:
        """Per component, the three rows of kernels/scalar/ghosts.cu over the near nodes."""
        domain = self.domain
        block, interface, xp = domain.block, domain.interface, domain.xp
        cut, near, kind, row = interface.cut, interface.band.near, interface.kind, interface.row
        theta = cut.with_halo(interface.theta)
        ghosts = xp.empty((len(self.u), 3, near.count))
        # In 3D a cubic fit costs six times a quadratic one, and gains little unless it drives a melting front.
        degree = 3 if block.dimension == 2 or domain.statement.melting else 2
        for k, ends in enumerate(self.ends):
            data = (self.u[k], self.change[k], kind, row, theta, cut.with_halo(ends), cut.total)
            if fitted:
                fits = xp.empty((math.comb(degree + block.dimension, degree) + block.dimension + 3, cut.count))
                block.run("fit_sides", cut.count, cut.nodes, *data, fits, DEGREE=degree)
                block.run(
                    "fitted_ghosts",
                    near.count,
                    near.nodes,
                    interface.key,
                    kind,
                    row,
                    cut.with_halo(fits),
                    cut.total,
                    ghosts[k],
                    DEGREE=degree,
                )
            else:
                block.run("linear_ghosts", near.count, near.nodes, *data, ghosts[k])
        return near.with_halo(ghosts)

    def continued(self, outside: bool, component: int = 0, ahead: float = 0.0) -> Array:
        """One side's u plus `ahead` times its last change, with its ghost values in place, in the domain's scratch.

        It holds only about the interface. For many points to a cell, interpolating it is quicker than `sample`.
        """
        block, field, near = self.domain.block, self.domain.scratch, self.domain.interface.band.near
        ghosts, change = self.ghosts[component, :, : near.count], self.change[component]
        box = block.subrange(self.domain.interface.extent, block.halo)
        box.run("add_scaled", self.u[component], ahead, change, field)
        across = block.xp.flatnonzero(self.domain.interface.kind[near.nodes] & OUTSIDE != int(outside))
        block.put(field, near.nodes[across], (ghosts[0] + ahead * ghosts[2])[across])
        block.exchange_halo(field)
        return field

    def sample(
        self, points: Array, outside: Array, component: int, gradient: Array = None, ahead: float = 0.0
    ) -> Array:
        """One side's u at positions in cells, moved on along the characteristic by `ahead` times its last change.

        `outside` says which side, for all points or for each.
        """
        interface, xp, ghosts = self.domain.interface, self.domain.xp, self.ghosts[component]
        count = points.shape[1]
        sides, out = xp.empty(count, dtype=np.bool_), xp.empty(count)
        sides[...] = outside
        fields = (
            self.u[component],
            self.change[component],
            ghosts,
            ghosts.shape[-1],
            interface.kind,
            interface.band.slot,
        )
        self.domain.block.run("sample_side", count, xp.ascontiguousarray(points), sides, *fields, ahead, out, gradient)
        return out

    def sample_all(self, points: Array, outside: Array, ahead: float = 0.0) -> Array:
        return self.domain.xp.stack([self.sample(points, outside, k, ahead=ahead) for k in range(len(self.u))])

    def slope(self, points: Array, outside: Array, direction: Array, component: int = 0) -> Array:
        gradient = self.domain.xp.empty(points.shape)
        self.sample(points, outside, component, gradient)
        return (gradient * direction).sum(axis=0)
