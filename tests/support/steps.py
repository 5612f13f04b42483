"""The steps whose launches and waits are counted, by the tests and by bench/counts.py."""

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.model import validated
from gpugfm.scalar import Measures

NAMES = ["sphere", "drop", "melting", "conserve", "history row"]


def simulation(name, backend, cells=20):
    grid = gfm.Grid((-2,) * 3, (2,) * 3, cells)
    if name == "drop":
        shape, phases = "hypot(x + 0.5, y + 0.5, z + 0.5) - 0.9", (gfm.Phase(mu=0.01, initial=1), gfm.Phase(mu=0.05))
        return gfm.Simulation(gfm.Problem(grid, shape, *phases, (1, 1, 1)), backend=backend)
    if name == "melting":
        phases, law = (gfm.Phase(initial=-0.1), gfm.Phase(initial=0.5)), gfm.Melting(0, 2)
        problem = gfm.Problem(grid, "hypot(x, y, z) - 1.05", *phases, None, law, gfm.Dirichlet(0.5))
        return gfm.Simulation(problem, backend=backend, dt=0.01)
    if name == "bubble":
        flow = gfm.NavierStokes((100, 1000), (1, 10), 24.5, (0, -0.98, 0))
        box = gfm.Grid((0,) * 3, (1,) * 3, cells)
        return gfm.Simulation(
            gfm.Problem(box, "hypot(x - 0.5, y - 0.4, z - 0.5) - 0.25", velocity=flow), backend=backend
        )
    case = load_case("nonlinear-sphere", cells)
    return gfm.Simulation(case.problem, **case.options | {"backend": backend, "conserve": name == "conserve"})


def users_step(cells, **options):
    """A sharp ellipsoid in a swirl, with a partition, closed walls and the automatic step."""
    swirl = ("-sin(pi * x)^2 * sin(2 * pi * y)", "sin(pi * y)^2 * sin(2 * pi * x)", 0)
    shape, grid = "hypot((x - 0.5) / 1.2, (y - 0.7) / 0.8, z - 0.5) - 0.2", gfm.Grid((0,) * 3, (1,) * 3, cells)
    phases = gfm.Phase(mu=2e-3, initial=1), gfm.Phase(mu=1e-3)
    return gfm.Simulation(gfm.Problem(grid, shape, *phases, swirl, gfm.Jump(partition=2), gfm.Neumann()), **options)


def on_the_device(name, cells=20):
    """The kernels, raw and CuPy's, and the waits for the host, of the sixth step or of the row that follows it."""
    import standin

    with standin.device():
        run, seen = simulation(name, "cuda", cells), standin.counters
        for _ in range(6):
            seen.reset()
            run.step()
        if name == "history row":
            solution = run._stepper.scalar.solution
            for _ in range(2):  # the first makes the walls' tables, and the ghost values that the next step would
                solution.interface.derived.clear()
                seen.reset()
                with run._stepper.working():
                    Measures(solution).row(validated(run.problem), 0, 0)
    return seen.launches + seen.array_operations, seen.waits
