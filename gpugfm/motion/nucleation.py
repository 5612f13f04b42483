"""A front starts where a wall passes the melting point."""

import math

from ..backends import Array
from ..diffusion import WallCondition
from ..levelset.interface import BAND_CELLS, CUT
from ..model import Field, all_zero
from ..scalar import Solution

FIRST_LAYER = 0.02  # cells. Its latent heat is not paid for
ROUNDING = 1e-4  # of the range of u: a wall must pass the melting point by more than a step's solve can miss it


class Nucleation:
    """A phase that starts beyond its melting point, as a supercooled liquid does, is meant to stay so."""

    def __init__(self, initial: Solution, melting_point: Field) -> None:
        self.geometry, self.melting_point, block = initial.geometry, melting_point, initial.block
        walls = initial.equation.walls
        self.walls = [wall for wall in walls if wall.sets_level or not all_zero(wall.data)]  # those that pass heat
        nodes = block.nodes()
        excess, liquid = self._excess(initial, nodes), initial.interface.phi[nodes] > 0
        margin = self._margin(initial)
        self.stable = [block.extremes(excess[liquid == side])[1] <= margin for side in (False, True)]

    def _margin(self, solution: Solution) -> float:
        least, most = solution.block.extremes(solution.block.view(solution.u[0]))
        return ROUNDING * (most - least) + 1e-12 * max(-least, most)

    def _excess(self, solution: Solution, nodes: Array) -> Array:
        """By how much the solid is above its melting point, or the liquid below."""
        melting_point: Array | float | None = self.melting_point.constant
        if melting_point is None:
            points = solution.block.position(nodes)
            melting_point = self.geometry.sampler.at(self.melting_point, points, solution.time, normal=0 * points)
        return (melting_point - solution.u[0][nodes]) * solution.xp.sign(solution.interface.phi[nodes])

    def _drives(self, wall: WallCondition, solution: Solution) -> Array:
        """Whether the wall heats the solid there, or cools the liquid, and does not just follow the interior."""
        nodes = wall.wall.nodes
        if wall.fixed:
            return solution.xp.ones(len(nodes), dtype=bool)
        supply, coefficient = wall.flux_law(solution.time)
        return (supply - coefficient * solution.u[0][nodes]) * solution.interface.phi[nodes] < 0

    def start_fronts(self, solution: Solution) -> None:
        """Lays a thin layer of the other phase on such nodes. What heat has passed them then drives its front."""
        if not self.walls:
            return
        block, interface, xp = solution.block, solution.interface, solution.xp
        nodes = xp.concatenate([wall.wall.nodes for wall in self.walls])
        solid = interface.phi[nodes] <= 0
        driven = xp.concatenate([self._drives(wall, solution) for wall in self.walls])
        excess = self._excess(solution, nodes) * (
            driven & (interface.kind[nodes] & CUT == 0) & xp.where(solid, *self.stable)
        )
        most = block.extremes(excess)[1]
        if most <= 0 or most <= (margin := self._margin(solution)):
            return
        for sign, phase in ((1, solid), (-1, ~solid)):
            layer = FIRST_LAYER * min(block.spacing) - self._distance(nodes[phase & (excess > margin)])
            interface.copy_phi()
            interface.phi[...] = sign * xp.maximum(sign * interface.phi, layer)
        interface.locate()
        solution.invalidate()

    def _distance(self, nodes: Array) -> Array:
        """To the nearest of these nodes, as far as the band reaches."""
        block, xp = self.geometry.block, self.geometry.xp
        squared = block.zeros() + math.inf
        squared[nodes] = 0
        for a, h in enumerate(block.spacing):
            block.exchange_halo(squared)
            source, out = (xp.moveaxis(block.grid_of(field), a, 0) for field in (squared.copy(), squared))
            for j in range(1, BAND_CELLS + 1):
                out[j:] = xp.minimum(out[j:], source[:-j] + (j * h) ** 2)
                out[:-j] = xp.minimum(out[:-j], source[j:] + (j * h) ** 2)
        return xp.sqrt(squared)
