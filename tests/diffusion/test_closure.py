"""The closure, and equations that share a geometry."""

import numpy as np
import pytest
from manufactured import load

import gpugfm as gfm


@pytest.mark.parametrize("scheme", ["cubic", "sl-gfm"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_closure_reproduces_piecewise_quadratics_across_a_plane(dimension, scheme):
    z = "z" if dimension == 3 else "0"
    case = f"""
    parameters = {{ d = "0.7 * x + 0.61 * y - 0.37 * {z} - 0.03", q = "x * y + 2 * y^2 - x + {z} * (x - y + {z})" }}
    grid = {{ lower = {[-1] * dimension}, upper = {[1, 1.3, 0.9][:dimension]}, cells = 10 }}
    inside = {{ mu = 7 }}
    exact = {{ level_set = "d", inside = "q + d * (2 + x - y + {z})", outside = "q" }}
    """
    case = load(case, 10)
    solution = gfm.Simulation(case.problem, scheme=scheme)._stepper.scalar.solution
    block, crossings = solution.block, solution.interface.crossings
    ends = solution.closure.interface_values(solution.u[0], solution.offsets[0]).ravel()[crossings.entry]
    exact = case.exact.outside[0].evaluate(dict(zip("xyz", block.coordinates(crossings.points), strict=False)))[0]
    clear = (np.abs(block.position(crossings.node) - 6) <= 3).all(
        axis=0
    )  # by a wall, the other side may lack a second node
    assert clear.sum() > 15 and np.abs(ends - exact)[clear].max() < 1e-12
