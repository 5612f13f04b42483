"""A problem laid out on a backend: its block, walls, interface and coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.block import Block
from ..backends.sampler import Sampler
from ..errors import InputError, SolverError
from ..levelset.interface import OUTSIDE, Interface
from ..levelset.transport import typical_grad_phi_norm
from ..model.physics import Dirichlet, Robin
from ..model.problem import PHASES, Problem, check_range, wall_names


@dataclass
class Side:
    """One wall, with this rank's nodes on it."""

    name: str
    arm: int
    fixed: bool  # Dirichlet
    robin: bool
    plane: int  # its position along its axis
    nodes: Array
    points: Array

    @property
    def axis(self) -> int:
        return self.arm // 2

    @property
    def outward(self) -> int:
        return self.arm % 2 * 2 - 1


class Domain:
    def __init__(self, problem: Problem, block: Block, cubic: bool) -> None:
        self.problem, self.statement, self.block, self.xp = problem, problem._statement, block, block.xp
        self.sampler = Sampler(block, problem.grid)
        self.interface = Interface(block, cubic, mirrored=not self.statement.is_zero("interface.capillarity"))
        self.fixed = [isinstance(wall, Dirichlet) for wall in self.statement.walls]
        self.free = block.without(self.fixed)
        self.sides = [self.side(arm) for arm in range(len(self.fixed)) if not block.axes[arm // 2].periodic]

    def side(self, arm: int) -> Side:
        """Both walls of a periodic axis are the plane of its first nodes."""
        block, a = self.block, arm // 2
        axis, window = block.axes[a], list(block.window)
        index = 0 if axis.periodic else (axis.nodes - 1) * (arm % 2)
        plane = index - block.first[a]
        window[a] = slice(plane, plane + (axis.start <= index < axis.stop))
        nodes, name = block.nodes(window), wall_names(block.dimension)[arm]
        robin = isinstance(self.statement.walls[arm], Robin)
        return Side(name, arm, self.fixed[arm], robin, plane, nodes, block.position(nodes))

    @cached_property
    def scratch(self) -> Array:
        """A field for any stage to use while it runs."""
        return self.block.zeros()

    def start_level_set(self, time: float) -> None:
        """Samples the user's level set, and finds the scale of its rounding errors."""
        block, interface, shape = self.block, self.interface, self.statement.shape
        if shape:
            values = shape._sample(self.problem.grid, block.lines(), [axis.periodic for axis in block.axes])
            block.view(interface.phi)[...] = block.backend.asarray(values)
        else:
            self.sampler.on_nodes(self.statement["level_set"], time, interface.phi)
        self.require_finite("level_set", interface.phi, time)
        interface.locate()
        # The mean of logarithms could be dragged anywhere by a few flat spots, so bound it by the range.
        least, most = block.extremes(block.view(interface.phi))
        size = max(-least, most) or 1.0
        interface.tiny = 1e-9 * min(typical_grad_phi_norm(interface) * min(block.spacing), size)
        block.run("snap", interface.tiny, interface.phi)
        interface.locate()

    def require_finite(
        self, key: str, field: Array, time: float, error: type[InputError | SolverError] = InputError
    ) -> None:
        """Names the first node where a field on the block is infinite or undefined."""
        block, xp = self.block, self.xp
        bad = ~xp.isfinite(block.view(field))
        with block.comm.sharing_errors():
            if bad.any():
                place = np.unravel_index(int(xp.argmax(bad)), bad.shape)[-block.dimension :]
                where = ", ".join(f"{line[i]:g}" for line, i in zip(block.lines(), place, strict=True))
                raise error(f"{key}: is not finite at ({where}) when t = {time:g}.")

    def require_finite_phases(
        self, name: str, field: Array, time: float, error: type[InputError | SolverError] = InputError
    ) -> None:
        if not all(map(math.isfinite, self.block.extremes(self.block.view(field)))):
            for phase, other in zip(PHASES, (self.interface.phi > 0, self.interface.phi <= 0), strict=True):
                self.require_finite(f"{phase}.{name}", self.xp.where(other, 0.0, field), time, error)

    def pair(self, name: str) -> tuple[float, float] | None:
        """A coefficient inside and outside, if it is a number in both."""
        inside, outside = (self.statement[f"{phase}.{name}"].constant for phase in PHASES)
        return None if inside is None or outside is None else (inside, outside)

    def fill_phases(self, name: str, time: float, out: Array, component: int = 0) -> None:
        fields = [self.statement.component(f"{phase}.{name}", component) for phase in PHASES]
        self.sampler.by_phase(fields[0], fields[1], time, out, self.interface.phi)

    def fill_coefficient(self, name: str, time: float, out: Array) -> None:
        """The same for rho, mu or decay, which are checked and given their halo."""
        self.fill_phases(name, time, out)
        block = self.block
        if self.pair(name) is None:
            least, most = block.extremes(block.view(out))
            if not (least > 0 and math.isfinite(most)):
                outside = block.view(self.interface.phi) > 0
                for phase, chosen in zip(PHASES, (~outside, outside), strict=True):
                    self.check(f"{phase}.{name}", block.view(out)[chosen], time)
        block.exchange_halo(out, 1)

    def check(self, key: str, values: Array, time: Any) -> Array:
        """Refuses a field's values if they are not finite, or of the wrong sign."""
        field = self.statement[key]
        if field.constant is None:
            least, most = self.block.extremes(values)
            if not (least > -math.inf and most < math.inf):
                raise InputError(f"{field.key}: is not finite somewhere when t = {time:g}.")
            check_range(field.key, least)
        return values

    def on_interface(self, key: str, time: float, component: int = 0) -> Array:
        """A law's datum or a phase's coefficient at the crossings."""
        crossings, field = self.interface.crossings, self.statement.component(key, component)
        order = 4 if key.endswith(("flux", "value", "temperature")) else 2
        values = self.sampler.at(field, crossings.points, time, normal=crossings.normal, order=order)
        return values if order == 4 else self.check(key, values, time)

    def own_and_other(self, name: str, time: float) -> tuple[Array, Array]:
        """A phase coefficient at the crossings: that of each one's node, and that across the interface."""
        inside, outside = (self.on_interface(f"{phase}.{name}", time) for phase in PHASES)
        is_outside = self.interface.crossings.outside
        return self.xp.where(is_outside, outside, inside), self.xp.where(is_outside, inside, outside)

    def at_nodes(self, name: str, nodes: Array, time: float) -> Array:
        """A phase coefficient on a list of nodes."""
        values: Any = self.pair(name)
        if values is None:
            points = self.block.position(nodes)
            values = [self.sampler.at(self.statement[f"{phase}.{name}"], points, time, order=2) for phase in PHASES]
        return self.xp.where(self.interface.kind[nodes] & OUTSIDE, values[1], values[0])

    def on_wall(
        self, side: Side, name: str, time: Any, component: int = 0, points: Array = None, phi: Array = None
    ) -> Array:
        """A wall's datum on its nodes, or at other points on it."""
        field = self.statement.component(f"walls.{side.name}.{name}", component)
        if points is None:
            points, phi = side.points, self.interface.phi[side.nodes] if "phi" in field.variables else None
        return self.sampler.at(field, points, time, phi, order=2 if name == "coefficient" else 4)

    def wall_law(
        self, side: Side, time: Any, component: int = 0, points: Array = None, phi: Array = None
    ) -> tuple[Array, Array]:
        """For a Neumann or Robin wall, the two terms of mu du/dn = supply - coefficient u."""
        if not side.robin:
            supply = self.on_wall(side, "flux", time, component, points, phi)
            return supply, self.xp.zeros(len(supply))
        coefficient = self.on_wall(side, "coefficient", time, 0, points, phi)
        return coefficient * self.on_wall(side, "ambient", time, component, points, phi), coefficient
