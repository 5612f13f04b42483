"""Carries the velocity along its own characteristics."""

import math

from ..backends import Array, EdgeField, Heavy
from ..levelset.interface import Interface
from ..scalar import Step
from .films import smoothness
from .walls import FlowWalls, bits

SMOOTHING = 3.0  # of the heavy phase's misfit over a cell, as a rate. By trial, on the energy of drops that merge
LIGHTEST = 0.01  # the least ratio of densities in the weights, or the gas on a barely wet edge would count as liquid
WALL_SLIP = 0.5  # cells from a wall at which the interface takes its velocity, or a contact line could not move


class Transport:
    """One step's. Where the phases `slip`, the heavy one's velocity is continued across the interface.

    It then moves the interface, and is what the heavy edges find at their departure points.
    """

    def __init__(
        self, interface: Interface, walls: FlowWalls, old: EdgeField, density: tuple[float, float], slip: float
    ) -> None:
        self.interface, self.block, self.walls, self.old, self.slip = interface, interface.block, walls, old, slip
        self.heavy_sign = math.copysign(1.0, density[1] - density[0])
        self._lightness = max(min(density) / max(density), LIGHTEST)
        self._continued: EdgeField | None = None

    def _heavy(self) -> Heavy:
        return Heavy(self.interface.phi, self.heavy_sign, self._lightness, self.slip)

    def sample(self, points: Array, ahead: float = 0.0, slip: float = 0.0) -> Array:
        xp, field = self.block.xp, self._continued or self.old
        out, points = xp.empty(points.shape), xp.ascontiguousarray(points)
        self.block.run("sample_edges", count=len(out[0]), points=points, field=field, ahead=ahead, slip=slip, out=out)
        return out

    def carrying(self, step: Step, points: Array) -> Array:
        """The mean velocity over the step of the points of the interface that start here."""
        block, old, nodes = self.block, self.old, self.interface.band.near.nodes
        if self.slip:
            out = {name: block.take(block.dimension) for name in ("velocity", "change")}
            out["velocity"][...], out["change"][...] = old.velocity, old.change
            fit = {"heavy": self._heavy(), "trusts": smoothness(self.interface), "stuck": bits(self.walls.sticks)}
            smoothing = SMOOTHING * step.dt / min(block.spacing)
            block.run("continue_heavy", count=len(nodes), nodes=nodes, field=old, **fit, smoothing=smoothing, **out)
            block.exchange_halo(list(out.values()))
            self._continued = old._replace(velocity=out["velocity"], change=out["change"])
        return self.sample(points, step.ratio / 2, WALL_SLIP)

    def advect(self, step: Step, shift: Array) -> None:
        """Once phi has moved, finds each edge's departure `value`, and the `guess` that its last change leads to."""
        block = self.block
        self.value, self.guess = block.take(block.dimension), block.take(block.dimension)
        shared = {"shift": shift, "ratio": step.ratio, "value": self.value, "guess": self.guess}
        block.run("advect_edges", old=self.old, **shared)
        if continued := self._continued:
            nodes = self.interface.band.near.nodes
            block.run("advect_heavy", count=len(nodes), nodes=nodes, old=continued, heavy=self._heavy(), **shared)
            block.pool.give_back(continued.velocity, continued.change)
