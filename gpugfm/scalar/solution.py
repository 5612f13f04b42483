"""u at one time, with what follows from it: interface values and ghost values."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array, Block, CutArms, GhostedField
from ..backends.items import Item, put, sided
from ..diffusion import Closure, Equation
from ..levelset.interface import NEAR, OUTSIDE

# The cell's Fourier number since the start at which all of a layer is seen; at a quarter of it, none is. Between like
# materials the errors of the two sides' fits cancel, so it grows with the contrast, within this range. By trial, on the
# heat that drifting drops keep.
SEEN_PER_CONTRAST, SEEN_RANGE = 0.008, (0.04, 0.4)
SHARP = 0.2  # of the range of u: a smaller jump passes its end by under 1% of that in any case
SHARP_SHARE = 0.1  # of the crossings


def fill_void(equation: Equation, u: Array) -> None:
    """A side that is not solved gets a value amid the other's, so that it changes no range of u."""
    if equation.solved:
        block, own = equation.geometry.block, equation.geometry.block.view(u)
        void = equation.capacity.is_zero(block.view(equation.geometry.interface.phi))
        least, most = block.extremes(own[~void])
        own[...] = block.xp.where(void, (least + most) / 2 if least <= most else 0.0, own)


class Solution:
    """`change` is u less its value one step back along the characteristic. Both are by component, with their halo."""

    def __init__(self, equation: Equation, time: float, u: Array, change: Array, initial: bool = False) -> None:
        self.equation, self.time, self.u, self.change, self.initial = equation, time, u, change, initial
        self.geometry = geometry = equation.geometry
        self.block, self.interface, self.xp = geometry.block, geometry.interface, geometry.xp

    @property
    def parts(self) -> list["Solution"]:
        """One for each equation."""
        return [self]

    def release(self) -> None:
        for part in (part for part in self.parts if "closure" in vars(part)):
            part.closure.release()

    def invalidate(self) -> None:
        """Drops what was derived from u and the interface, after either has changed."""
        self.closure = self.equation.closure(self.time, vars(self).get("closure"))
        self.forget()

    def forget(self) -> None:
        for name in ("offsets", "interface_values", "resolved", "layers_resolved", "ghosts", "linear_ghosts"):
            vars(self).pop(name, None)

    @cached_property
    def closure(self) -> Closure:
        return self.equation.closure(self.time)

    @cached_property
    def offsets(self) -> list[Array]:
        return [self.closure.offsets(self.time, k) for k in range(len(self.u))]

    @cached_property
    def interface_values(self) -> list[Array]:
        tables = [self.closure.interface_values(u, offsets) for u, offsets in zip(self.u, self.offsets, strict=True)]
        for u, table in zip(self.u, tables, strict=True) if self.initial else ():
            # Initial data need not obey the law. So a side's value may differ from its node's by no more
            # than twice the largest difference along the node's uncut arms.
            here = u[self.interface.cut.nodes]
            room = 2 * (abs(table - here) * (self.interface.theta == 1)).max(axis=0)
            table[...] = self.xp.clip(table, here - room, here + room)
        return tables

    def breaks_law(self) -> bool:
        """Whether initial data jump at the interface in a way that the law does not allow."""
        if not self.equation.law.has_layers:
            return False
        closure, resistance = self.closure, self.closure.contact_resistance()
        for u, offsets, held in zip(self.u, self.offsets, self.interface_values, strict=True):
            least, most = self.block.range_of(u)
            jump = abs(closure.interface_values(u, offsets) - held)
            sharp = SHARP * (most - least) + 1e-9 * max(-least, most)
            if self.block.extremes(jump)[1] > sharp:
                return True
            if resistance is not None:
                # It takes its share of the jump, in series with a cell. That magnifies the fits' errors too, so a few
                # crossings do not count.
                whole = jump.ravel()[closure.crossings.entry] * (
                    1 + resistance * closure.mu_own / min(self.block.spacing)
                )
                if self.interface.mean(1.0 * (whole > sharp), 0.0) > SHARP_SHARE:
                    return True
        return False

    @cached_property
    def resolved(self) -> Array | None:
        """By cut node, from 0 to 1: how sure it is that diffusion has spread over a cell. None if it is sure of all."""
        equation, nodes, age = self.equation, self.interface.cut.nodes, self.time - self.geometry.start
        if not equation.law.has_layers or not (age or self.initial):  # or it is steady
            return None
        per_diffusivity, mu, rho = age / max(self.block.spacing) ** 2, equation.mu.constants, equation.rho.constants
        contrast = max(self.closure.contrast, (max(rho) / min(rho)) ** 2) if rho else math.inf
        contrast = math.inf if equation.solved else contrast
        seen = float(np.clip(SEEN_PER_CONTRAST * contrast, *SEEN_RANGE))
        if mu and rho and all(per_diffusivity * m / r >= seen or not m for m, r in zip(mu, rho, strict=True)):
            return None
        share, coefficients = (
            self.xp.empty(len(nodes)),
            [one.briefly_at(nodes, self.time) for one in (equation.mu, equation.rho)],
        )
        self.block.each(
            _share_seen, len(nodes), nodes, self.interface.phi, *coefficients, per_diffusivity / seen, share
        )
        return share

    @cached_property
    def layers_resolved(self) -> bool:
        if self.resolved is None:
            return True
        return (
            not (self.equation.mu.constants and self.equation.rho.constants)
            and self.block.extremes(self.resolved)[0] >= 1
        )

    def limited_values(self, k: int) -> Array:
        cut, values, law = self.interface.cut, self.interface_values[k], self.equation.law
        monotone = law.monotone and not law.reacts  # a sink takes an interface value below those of both sides
        if self.resolved is None and not monotone:
            return values
        out, given = (
            self.xp.empty(values.shape),
            {"ratio": self.closure.ratio if monotone else None, "offsets": self.offsets[k]},
        )
        fields = {
            "u": self.u[k],
            "kind": self.interface.kind,
            "theta": self.interface.theta,
            "resolved": self.resolved,
            "values": values,
        }
        self.block.run("limit_values", count=cut.count, nodes=cut.nodes, **given, **fields, out=out)
        return out

    def on_crossings(self) -> Array:
        """u at each crossing, on the side of its node."""
        entry = self.interface.crossings.entry
        out = self.xp.empty((len(self.u), len(entry)))
        self.block.each(_take_entries, len(entry), self.interface_values, entry, out)
        return out

    @cached_property
    def ghosts(self) -> GhostedField:
        """By least squares."""
        return self._ghosted(degree=3 if self.block.dimension == 2 or self.equation.law.cubic_ghosts else 2)

    @cached_property
    def linear_ghosts(self) -> GhostedField:
        """The paper's. They are one cell deep, which is too little for the measures."""
        return self._ghosted(degree=1)

    def _ghosted(self, degree: int) -> GhostedField:
        block, interface, cut, near = self.block, self.interface, self.interface.cut, self.interface.band.near
        components = [(part, k) for part in self.parts for k in range(len(part.u))]
        tables = [part.interface_values[k] if degree == 1 else part.limited_values(k) for part, k in components]
        theta, *tables = cut.with_halos([interface.theta, *tables])
        ghosts = self.xp.empty((len(self.u), 3, near.count))
        arms = CutArms(interface.kind, interface.row, theta, theta.shape[-1])
        fits = self._fits(degree, arms, tables)
        for k, (part, _) in enumerate(components):
            shared = {
                "count": near.count,
                "nodes": near.nodes,
                "cut": arms,
                "change": self.change[k],
                "ghosts": ghosts[k],
            }
            if degree == 1:
                block.run("linear_ghosts", **shared, u=self.u[k], values=tables[k])
            else:
                known = {"key": interface.key, "thin": int(not part.layers_resolved), "fits": next(fits)}
                block.run("fitted_ghosts", **shared, **known, DEGREE=degree)
        ghosts = near.with_halo(ghosts)
        return GhostedField(self.u, self.change, ghosts, ghosts.shape[-1], interface.kind, interface.band.slot)

    def _fits(self, degree: int, arms: CutArms, tables: list[Array]) -> Iterator[Array]:
        """For each component. Four at a time share their normal equations."""
        block, cut, first = self.block, self.interface.cut, 0
        while first < len(tables):
            count = 4 if first + 4 <= len(tables) else 1
            some, first = slice(first, first + count), first + count
            values = self.xp.stack(tables[some]) if count > 1 else tables[some][0][None]
            fits = self.xp.empty((count, math.comb(degree + block.dimension, degree) + block.dimension + 3, cut.count))
            data = {"u": self.u[some], "change": self.change[some], "values": values, "fits": fits}
            block.run("fit_sides", count=cut.count, nodes=cut.nodes, cut=arms, **data, DEGREE=degree, FIELDS=count)
            yield from cut.with_halo(fits)

    def sample(
        self, points: Array, outside: Array | bool, k: int, gradient: Array | None = None, ahead: float = 0.0
    ) -> Array:
        """One side's u at positions in cells, moved on along the characteristic by `ahead` times its last change.

        `outside` says which side, for all points or for each.
        """
        value = self.xp.empty(points.shape[1])
        sides = self.xp.full(len(value), outside, dtype=np.bool_) if isinstance(outside, bool) else outside
        where = {"count": len(value), "points": self.xp.ascontiguousarray(points), "sides": sides, "ahead": ahead}
        self.block.run("sample_side", **where, field=self.ghosts.component(k), value=value, gradient=gradient)
        return value

    def sample_all(self, points: Array, outside: Array | bool, ahead: float = 0.0) -> Array:
        return self.xp.stack([self.sample(points, outside, k, ahead=ahead) for k in range(len(self.u))])

    def sample_on_interface(
        self, points: Array, outside: bool, k: int = 0, gradient: Array | None = None, ahead: float = 0.0
    ) -> Array:
        """The same for points on the interface. With many to a cell, it is quicker to put the ghosts in a field."""
        block, field = self.block, self.ghosts.component(k)
        box = block.grown(block.halo, block.halo).subrange(self.interface.extent, block.halo)
        with block.borrow() as one_side:
            box.run("add_scaled", x=field.u, factor=ahead, y=field.change, out=one_side)
            nodes = self.interface.band.near.nodes
            if block.has_halo and field.near:  # whose ghosts are known, though it has no list of them
                box.each(_put_ghosts, None, None, field, int(outside), ahead, one_side)
            else:
                block.each(_put_ghosts, len(nodes), nodes, field, int(outside), ahead, one_side)
            return block.interpolate(one_side, points, 4, gradient)


def _share_seen(b: Block, i: Item, nodes: Array, phi: Array, mus: Any, rhos: Any, scale: float, out: Array) -> None:
    """An insulator has no layer."""
    mu, rho = (sided(pair, phi[nodes[i]] > 0, i) for pair in (mus, rhos))
    out[i] = np.where(mu > 0, np.clip((4 * scale * mu / rho - 1) / 3, 0.0, 1.0), 1.0)


def _take_entries(b: Block, j: Item, tables: list[Array], entry: Array, out: Array) -> None:
    for row, table in zip(out, tables, strict=True):
        row[j] = table.ravel()[entry[j]]


def _put_ghosts(
    b: Block, i: Item, nodes: Array | None, field: GhostedField, side: int, ahead: float, out: Array
) -> None:
    node = i if nodes is None else nodes[i]
    across = field.kind[node] & (NEAR | OUTSIDE) == NEAR | (1 - side)
    slot = np.where(across, field.slot[node], 0)
    put(out, node, field.ghosts[0, slot] + ahead * field.ghosts[2, slot], across)
