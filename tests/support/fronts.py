"""Melting fronts with known answers."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

import gpugfm as gfm

FRANK, NEUMANN = 1.56212393, 0.44198916


def frank(cells, dimension=2, until=2.0, axisymmetric=False, **options):
    """A disc or sphere that grows into liquid at -0.5. Gives the errors in its radius and in u."""
    if dimension == 2 and not axisymmetric:
        size, shape = FRANK, "exp1({0}^2 / 4)"
    else:
        size = brentq(
            lambda s: (
                s**3 / 2 * math.exp(s * s / 4) * (math.exp(-s * s / 4) / s - math.sqrt(math.pi) / 2 * erfc(s / 2)) - 0.5
            ),
            1,
            4,
        )
        shape = "(exp(-{0}^2 / 4) / {0} - sqrt(pi) / 2 * erfc({0} / 2))"
    radius = f"hypot({', '.join('xyz'[:dimension])})"
    liquid = f"-0.5 * (1 - {shape.format(f'({radius} / sqrt(t))')} / {shape.format(size)})"
    grid = gfm.Grid((-4,) * dimension, (4,) * dimension, cells)
    grid = gfm.Grid((0, -4), (4, 4), (cells // 2, cells), True) if axisymmetric else grid
    problem = gfm.Problem(
        grid,
        f"{radius} - {size}",
        gfm.Phase(),
        gfm.Phase(initial=liquid),
        None,
        gfm.Melting(0, 1),
        gfm.Dirichlet(liquid),
        start=1,
    )
    result = gfm.solve(problem, until, **options)
    x = grid.coordinates()
    r, front = np.sqrt(sum(axis**2 for axis in x)), size * math.sqrt(until)
    exact = problem._validated.outside.initial[0].formula.evaluate(dict(zip("xyz", x, strict=False), t=until))[0]
    near = np.abs(r - front) < grid.spacing[0]
    return np.abs(result.phi - (r - front))[near].max() / front, np.abs(result.u - np.where(r < front, 0, exact)).max()


def neumann(cells, drift=0.0):
    """A plane front, carried along by a uniform flow."""
    x = f"(x - {drift} * (t - 0.1))"
    liquid = f"1 - erf({x} / (2 * sqrt(t))) / erf({NEUMANN})"
    solid = f"-0.5 * (1 - erfc({x} / (2 * sqrt(2 * t))) / erfc({NEUMANN} / sqrt(2)))"
    grid = gfm.Grid((0, 0), (2, 8 / cells), (cells, 4))
    walls = {"x_low": gfm.Dirichlet(liquid), "x_high": gfm.Dirichlet(solid), "y": gfm.Neumann()}
    phases = gfm.Phase(mu=2, initial=solid), gfm.Phase(initial=liquid)
    problem = gfm.Problem(
        grid, f"2 * {NEUMANN} * sqrt(0.1) - x", *phases, (drift, 0), gfm.Melting(0, 1), walls, start=0.1
    )
    result = gfm.solve(problem, 0.5)
    front, at = 2 * NEUMANN * math.sqrt(0.5) + 0.4 * drift, {"x": grid.coordinates()[0], "t": 0.5}
    inside, outside = (
        problem._validated.fields[f"{name}.initial"][0].formula.evaluate(at)[0] for name in ("inside", "outside")
    )
    return abs(result.volume("outside") / grid.upper[1] / front - 1), np.abs(
        result.u - np.where(at["x"] > front, inside, outside)
    ).max()


def energy_error(cells, **options):
    """Cold ice in warm water in an insulated box: the change of the total heat over the latent heat exchanged."""
    phases = gfm.Phase(rho=0.5, mu=2, initial=-0.3), gfm.Phase(initial=1)
    problem = gfm.Problem(
        gfm.Grid((0, 0), (1, 1), cells),
        "hypot(x - 0.47, y - 0.52) - 0.3",
        *phases,
        None,
        gfm.Melting(0, 4),
        gfm.Neumann(),
    )
    simulation = gfm.Simulation(problem, **options)
    before, after = simulation.result(), simulation.run(0.1)
    latent = 4 * (before.volume("inside") - after.volume("inside"))
    return abs(after.amount() - before.amount() + latent) / latent


def seed_growth(factor, cells=40):
    """In liquid at -0.1, with a capillarity of 0.04, the critical radius is 0.4."""
    phase, radius = gfm.Phase(initial=-0.1), 0.4 * factor
    problem = gfm.Problem(
        gfm.Grid((-1, -1), (1, 1), cells),
        f"hypot(x, y) - {radius}",
        phase,
        phase,
        None,
        gfm.Melting(0, 1, 0.04),
        gfm.Dirichlet(-0.1),
    )
    return math.sqrt(gfm.solve(problem, 0.05).volume("inside") / math.pi) / radius - 1
