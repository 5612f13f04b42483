"""Prints the figures of docs/accuracy.md that `gpugfm converge` does not. Name sections to run only those."""

import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
import fronts
import known
import sharp as sharp_data
from manufactured import MANUFACTURED, NONLINEAR, case_text, nonlinear_text, order, revolved_text, run

import gpugfm as gfm
from gpugfm.cases.case import load_case, read_case
from gpugfm.cases.examples import examples


def show(label, values):
    print(f"{label}: {', '.join(f'{value:.3g}' for value in np.ravel(values))}", flush=True)


def tolerance():
    """How far the default tolerance moves the error, on random coefficients, laws, walls, grids and steps."""
    changes = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        rho, inner, outer, ratio, resistance = 10 ** random.uniform((-1, -2, -2, -1, -2), (2, 2, 0.5, 1, 1))
        law = random.choice(["", "# a jump in value", f"partition = {ratio}", f"resistance = {resistance}"])
        case = case_text(
            flow=random.uniform(-0.5, 0.5, 3).tolist(),
            inside=f"rho = {rho}\nmu = {inner}",
            outside=f"mu = {outer}",
            interface=law,
            walls=random.choice(["", "all = 'neumann'"]),
            continuous=not law,
        )
        cells = int(random.choice([64, 96, 128, 192]))
        dt = random.choice([0.15, 0.5, 1, 2.5]) / cells
        default, tight = (run(case, cells, dt=dt, solver=gfm.Gmres(rtol))[1]["error_u"] for rtol in (None, 1e-8))
        changes.append(abs(default / tight - 1))
    show("change of the error by the default tolerance, median and greatest", np.quantile(changes, (0.5, 1)))


def manufactured():
    for name, changes in MANUFACTURED.items():
        show(f"order, {name}, 24 to 96 cells", order(case_text(**changes), (24, 48, 96)))
    for name in ("plain", "parabolic"):
        show(
            f"order, {name}, sl-gfm",
            order(case_text(**MANUFACTURED[name]), (24, 48, 96), scheme="sl-gfm"),
        )


def reactions():
    for name in NONLINEAR:
        orders = [order(nonlinear_text(name, make), (24, 48, 96, 192)) for make in (case_text, revolved_text)]
        show(f"order, {name}, planar and axisymmetric", orders)
    show("order, all, 3D", order(nonlinear_text("all", dimension=3), (24, 48)))
    show("Frank sphere, axisymmetric, 64 and 128 cells", [fronts.frank(n, axisymmetric=True)[0] for n in (64, 128)])
    for thiele in (1, 10):
        case = read_case(examples()["pellet"].read_text().replace("thiele = 10", f"thiele = {thiele}"))
        result, exact = gfm.solve_steady(case.problem), 3 * (thiele / np.tanh(thiele) - 1) / thiele**2
        show(f"pellet at Thiele modulus {thiele}", result.amount() / result.volume("inside") / exact - 1)
    liquid, walls = gfm.Phase(source="-9 * u"), {"x_low": gfm.Dirichlet(1), "y": gfm.Neumann()}
    film = gfm.solve_steady(gfm.Problem(gfm.Grid((0, 0), (1, 1), (64, 4)), 1, liquid, liquid, walls=walls))
    show("film at Hatta number 3", film.wall_flux("x_low") * np.tanh(3) / 3 - 1)
    show("radiating body, 24 and 48 cells", [run("radiating-body", n)[1]["error_u"] for n in (24, 48)])


def long_steps():
    for name, cells_per_step in (("translating-circle", 4), ("rotating-flower", 2)):
        errors = [
            [run(name, n, **options)[1]["error_u"] for options in ({"dt": cells_per_step * 4 / n}, {})]
            for n in (40, 80, 160)
        ]
        show(
            f"{name} at dt = {cells_per_step} h over its usual error, 40 to 160 cells",
            [long / usual for long, usual in errors],
        )


def sharp():
    runs = [sharp_data.drop(*options, cells=160) for options in (((1, 1), False), ((1, 1), True), (None, True))]
    show("drop: drift and inside amount, plain, conserved, and conserved at rest", runs)
    show(
        "Zalesak's disc and the single vortex: change of area",
        [sharp_data.zalesak(), sharp_data.single_vortex()],
    )
    show("100 reinitialisations: move in cells", sharp_data.reinitialisation_drift())


def references():
    for fraction, flux in known.CYLINDERS.items():
        results = [known.cylinders(n, fraction) for n in (32, 64, 128, 256)]
        show(f"cylinders at {fraction}, 32 to 256 cells", [result.wall_flux("x_high") / flux - 1 for result in results])
    for resistance in (0, 0.05):
        show(
            f"Maxwell with resistance {resistance}, 32 to 256 cells",
            [known.maxwell(n, 2, resistance)[0] for n in (32, 64, 128, 256)],
        )
    for cells in (24, 48):
        show(
            f"solute leaving a sphere, {cells} cells",
            np.divide(known.sphere_mean(cells, (0.05, 0.1, 0.5)), (0.796086, 0.711766, 0.413484)) - 1,
        )
    show("partition equilibrium, 64 and 128 cells", [known.equilibrium_error(n) for n in (64, 128)])
    with tempfile.TemporaryDirectory() as folder:
        show("conductivity, volume and area from a mesh, and from voxels", known.sphere_errors(Path(folder)))


def melting():
    show("Frank disc: front and u, 32 to 128 cells", [fronts.frank(n) for n in (32, 64, 128)])
    show("two-phase melting: front and u, 32 to 128 cells", [fronts.neumann(n) for n in (32, 64, 128)])
    show("Frank sphere: front and u, 24 and 48 cells", [fronts.frank(n, 3, 1.5) for n in (24, 48)])
    show("energy, 32 to 128 cells", [fronts.energy_error(n) for n in (32, 64, 128)])
    show(
        "growth of seeds 5% below and above the critical radius",
        [fronts.seed_growth(factor) for factor in (0.95, 1.05)],
    )


def dendrite():
    from scipy.interpolate import RegularGridInterpolator

    problem = load_case("dendrite").problem
    lines = [line.ravel() for line in problem.grid.coordinates()]
    for angle in (0, math.pi / 4):
        simulation, tips = gfm.Simulation(replace(problem, interface=replace(problem.interface, angle=angle))), []
        for time in (1500, 2000):
            phi = RegularGridInterpolator(lines, simulation.run(time).phi)
            tips.append(brentq(lambda r, phi=phi, angle=angle: phi((r * math.cos(angle), r * math.sin(angle))), 0, 159))
        show(f"dendrite at angle {angle:.2f}: tip speed from t = 1500 to 2000", (tips[1] - tips[0]) / 500)


if __name__ == "__main__":
    for section in (tolerance, manufactured, reactions, long_steps, sharp, references, melting, dendrite):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
