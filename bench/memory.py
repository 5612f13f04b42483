"""The estimate of memory over the peak that NumPy allocates: python bench/memory.py [CELLS [NAME...]]"""

import gc
import sys
import tracemalloc
import warnings

import numpy as np

import gpugfm as gfm
from gpugfm.model import validated
from gpugfm.stepping.memory import bytes_needed
from gpugfm.stepping.options import Options

RADIUS = "hypot(x + 0.3, y + 0.3, z + 0.3)"
CHANGES = {
    "steady flow": {},
    "at rest": {"velocity": None},
    "flow that names u": {"velocity": ("u", "u", "u")},
    "flow as arrays": {"velocity": (np.ones((1, 1, 1)),) * 3},
    "conserve": {"conserve": True},
    "automatic step": {"dt": None},
    "little diffusion": {"inside": gfm.Phase(mu=2e-3, initial=1), "outside": gfm.Phase(mu=1e-3)},
    "sl-gfm": {"scheme": "sl-gfm"},
    "two components": {"inside": gfm.Phase(mu=10, initial=(1, 2))},
    "varying mu": {"outside": gfm.Phase(mu="1 + 0.1 * x")},
    "high contrast": {"inside": gfm.Phase(mu=1e5, initial=1)},
    "resistance": {"interface": gfm.Jump(resistance=0.1)},
    "melting": {"velocity": None, "interface": gfm.Melting(0, 2), "inside": gfm.Phase(initial=-0.1)},
    "rtol": {"solver": gfm.Gmres(1e-8)},
    "jacobi": {"solver": gfm.Gmres(preconditioner="jacobi")},
    "ilu": {"solver": gfm.Gmres(preconditioner="ilu")},
    "steady": {"velocity": None, "dt": None, "steady": True},
}


def ratio(cells, changes):
    given = {"velocity": (1, "1 + 0.1 * x", 1), "walls": gfm.Dirichlet(f"1 / {RADIUS}"), "dt": 0.8 / cells}
    given |= {"inside": gfm.Phase(10, 10, 1), "outside": gfm.Phase(initial=f"1 / max({RADIUS}, 1)")} | changes
    defaults = {"scheme": "cubic", "dt": None, "solver": gfm.Gmres(), "conserve": False, "extension": True}
    options, steady = {name: given.pop(name, value) for name, value in defaults.items()}, given.pop("steady", False)
    problem = gfm.Problem(gfm.Grid((-2,) * 3, (2,) * 3, cells), f"{RADIUS} - 1", **given)
    gc.collect()
    tracemalloc.start()
    if steady:
        gfm.solve_steady(problem, backend="cpu")
    else:
        simulation = gfm.Simulation(problem, backend="cpu", **options)
        for _ in range(3):
            simulation.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return bytes_needed(validated(problem), Options(**options), steady) / peak


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cells, *names = sys.argv[1:] or [96]
    for name in names or CHANGES:
        ratio(24, CHANGES[name])  # which compiles
        print(f"{name}: {ratio(int(cells), CHANGES[name]):.2f}", flush=True)
