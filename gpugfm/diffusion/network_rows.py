"""The finite-volume matrix, and the fluxes through the walls that its rows balance."""

import math

from ..backends import Array, Sweep
from ..linalg.levels import WEIGHTED_RESIDUAL
from ..linalg.network import Network
from .equation import Equation
from .network import NetworkClosure


class NetworkRows:
    """`System` says what the first three methods do. Each row is a node's balance over the volume of a cell."""

    operator: Network
    u_per_unknown: Array | None = None  # the partition inside, if there is one

    def __init__(self, equation: Equation) -> None:
        self.equation, self.block, self.interface = equation, equation.geometry.block, equation.geometry.interface
        self._inertia = self.block.zeros()

    def _areas(self, arm: int) -> Array:
        """Of a wall's nodes, over the volume of a cell."""
        wall = self.equation.geometry.walls[arm]
        return self.interface.dual_cells(wall.nodes, wall.axis) / self.block.spacing[wall.axis]

    def assemble(self, closure: NetworkClosure, time: float, rate: float, rates: Array | None) -> None:
        equation, block, self._closure, self._volumes = self.equation, self.block, closure, self.interface.volumes
        network = Network(block, equation.fixed)
        closure.fill_faces(network.faces)
        equation.fill_mass(time, rate if rates is None else rates, self._inertia, mass := network.mass)
        mass *= self._volumes
        mass[self.interface.cut.nodes] += closure.per_cell(closure.sink)
        for condition in equation.walls:
            if condition.absorbs:
                mass[condition.wall.nodes] += condition.absorption(time) * self._areas(condition.arm)
        if closure.mean_partition != 1:
            self.u_per_unknown = block.xp.where(self.interface.phi > 0, 1.0, closure.mean_partition)
            mass *= self.u_per_unknown
        network.finish()
        self.operator = network

    def right_side(self, time: float, k: int, offsets: Array, rhs: Array) -> None:
        block, closure, own = self.block, self._closure, self.block.view(rhs)
        with block.borrow() as source:
            own *= block.view(self._inertia)
            own += block.view(self.equation.fill_source(k, time, self._inertia, source))
        own *= block.view(self._volumes)
        rhs[self.interface.cut.nodes] += closure.per_cell(offsets.ravel()[closure.crossings.entry] * closure.near)
        for condition in self.equation.walls:
            if not condition.fixed:
                rhs[condition.wall.nodes] += condition.flux_law(time, k)[0] * self._areas(condition.arm)
        own /= block.view(self.operator.diagonal)

    def unit_source(self) -> Array:
        block, ones = self.block, self.block.zeros()
        block.view(ones)[...] = block.view(self._volumes) / block.view(self.operator.diagonal)
        return ones

    def wall_fluxes(self, u: Array, offsets: Array, time: float, k: int) -> list[float]:
        """By arm, for a matrix with no time derivative. A Dirichlet wall supplies what its nodes' balances lack."""
        block, network, xp, equation = self.block, self.operator, self.block.xp, self.equation
        unknown, rhs, lacking, shared = u / (1.0 if self.u_per_unknown is None else self.u_per_unknown), *block.zeros(3)
        self.right_side(time, k, offsets, rhs)
        matrix = {"faces": network.faces, "mass": network.mass, "diagonal": network.diagonal}
        sweep = Sweep(unknown, lacking, rhs, gain=-network.diagonal)
        block.run("face_stencil", **matrix, sweep=sweep, MODE=WEIGHTED_RESIDUAL)
        block.view(lacking)[...] *= ~(network.idle | equation.mu.is_zero(block.view(self.interface.phi)))

        def through(nodes: Array, a: int, way: int) -> Array:
            faces, step = network.faces[a][nodes + min(way, 0) * block.strides[a]], way * block.strides[a]
            return faces * (unknown[nodes] - unknown[nodes + step])

        fluxes, conditions = [], {condition.arm: condition for condition in equation.walls}
        for arm, wall in enumerate(equation.geometry.walls):
            inwards = through(wall.nodes, wall.axis, -wall.outward)
            if arm not in conditions:  # periodic
                inwards = (inwards - through(wall.nodes, wall.axis, wall.outward)) / 2
            elif conditions[arm].fixed:
                lacking[wall.nodes] -= inwards
                shared[wall.nodes] += 1
            else:
                supply, coefficient = conditions[arm].flux_law(time, k)
                inwards = (supply - coefficient * u[wall.nodes]) * self._areas(arm)
            fluxes.append(inwards.sum())
        for arm, wall in enumerate(equation.geometry.walls):
            if equation.fixed[arm]:  # walls that meet share what is left at their edge
                fluxes[arm] = fluxes[arm] + (lacking[wall.nodes] / shared[wall.nodes]).sum()
        return list(block.allreduce(xp.stack(fluxes)) * math.prod(block.spacing))
