"""The cell problem with second-order rows, for an interface that the grid resolves."""

from ..backends import Array
from ..diffusion import Equation, StencilClosure, System
from ..scalar import Measures, Solution

# Over mu / L^2: a decay of w that keeps a pore from making the matrix singular. It moves k by its square.
LEAK = 1e-4
RTOL = 1e-9  # over the root of the contrast, by which a good conductor's energy magnifies what is left


class ResolvedProblem:
    """The equation has homogeneous walls, and this slight decay."""

    def __init__(self, equation: Equation, axis: int) -> None:
        block = equation.geometry.block
        self.equation, self.block, self.axis, self.iterations = equation, block, axis, 0
        self.solution = Solution(equation, equation.geometry.start, block.zeros(1), block.zeros(1))
        self.w = self.solution.u[0]

    def solve(self) -> None:
        block, solution, xp, a = self.block, self.solution, self.block.xp, self.axis
        closure, interface, system = solution.closure, solution.interface, System(self.equation, steady=True)
        assert isinstance(closure, StencilClosure)
        system.rtol = self.equation.settings.rtol or RTOL / closure.contrast**0.5
        system.assemble(closure, solution.time, 0.0)
        # The closure turns x_a into values at the arms' ends. How far they are from x_a itself is w's data.
        x, nodes = block.zeros(), interface.cut.nodes
        block.grid_of(x)[...] = (xp.arange(block.shape[a]) * block.spacing[a]).reshape(
            -1, *[1] * (block.dimension - 1 - a)
        )
        offsets = closure.interface_values(x) - x[nodes]
        position = block.position(nodes)[a]
        for end, edge in enumerate((block.low[a], block.high[a])):
            length = xp.where(position == edge, interface.theta[2 * a + 1 - end], interface.theta[2 * a + end])
            offsets[2 * a + end] -= (2 * end - 1) * length * block.spacing[a]
        solution.offsets, rhs = [offsets], block.zeros()
        system.right_side(solution.time, 0, offsets, rhs)
        self.iterations = system.solve(rhs, self.w)
        block.exchange_halo(self.w)

    def gradient(self, points: Array, outside: Array) -> Array:
        gradient = self.block.xp.empty(points.shape)
        self.solution.sample(points, outside, 0, gradient)
        gradient[self.axis] += 1
        return gradient

    def jump(self) -> Array:
        """Of u across the interface, at the crossings."""
        solution, crossings = self.solution, self.solution.interface.crossings
        return solution.sample(crossings.points, True, 0) - solution.sample(crossings.points, False, 0)

    def energy(self, other: "ResolvedProblem", resistance: float) -> float:
        block, solution, mu = self.block, self.solution, self.equation.mu
        measures, crossings, nodes = Measures(solution), solution.interface.crossings, block.nodes()

        def density(points: Array, outside: Array) -> Array:
            first = self.gradient(points, outside)
            product = (first * (first if other is self else other.gradient(points, outside))).sum(axis=0)
            return product * mu.at(points, outside, solution.time)

        with block.borrow() as field:
            field[nodes] = density(block.position(nodes), solution.interface.phi[nodes] > 0)
            energy = measures.integral(field, density(crossings.points, crossings.outside))
        if resistance and not mu.zero_sides:
            energy += measures.over_interface(self.jump() * other.jump()) / resistance
        return energy
