"""Porous images: iterations, the time to a conductivity against rivals, and memory.

The peers are optional. PYAMG_PYTHON and TAUFACTOR_PYTHON name a Python that has pyamg or taufactor.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from known import HOT_AND_COLD, pores, unit_box
from test_speed import HERE, TIGHT, ask, peer

import gpugfm as gfm


def command(folder, cells, fraction):
    np.save(folder / "image.npy", pores((cells,) * 3, 2, fraction))
    conductivities = "--inside", 1, "--outside", 1e-6
    return sys.executable, "-m", "gpugfm", "effective", folder / "image.npy", *conductivities, "--backend=cpu", "--json"


@pytest.mark.parametrize("cells", [32, 64, 128])
def test_iterations(cells, once, row):
    def iterations(level_set, inside, outside):
        phases = gfm.Phase(mu=inside), gfm.Phase(mu=outside)
        problem = gfm.Problem(unit_box(cells, 3), level_set, *phases, walls=HOT_AND_COLD)
        return gfm.solve_steady(problem, backend="cpu", solver=TIGHT).iterations[0]

    shapes = [gfm.Spheres(np.random.default_rng(0).random((64, 3)), 0.12)]
    for blur, fraction, smooth in ((1, 0.15, False), (1, 0.2, True), (3, 0.5, True)):
        shapes.append(gfm.Image(pores((cells,) * 3, blur, fraction), 0.5, smooth=smooth))
    counts = once(lambda: [iterations(shape, *mus) for shape in shapes for mus in ((1, 1e-6), (1e-6, 1), (1, 0))])
    row(f"Iterations to 1e-8 on images and overlapping spheres, {cells}^3", max(counts), f"from {min(counts)}", most=40)


@pytest.mark.parametrize(("name", "least"), [("pyamg", 2), ("taufactor", 5)])
def test_rivals(name, least, once, row, tmp_path):
    python = peer(f"{name.upper()}_PYTHON", name)
    ours = once(ask, *command(tmp_path, 128, 0.35))
    theirs = ask(python, HERE / "peers" / "conductivity.py", name, tmp_path / "image.npy", 1e-6, ours["conductivity"])
    row(f"A conductivity at 128^3, times faster than {name} is to 0.1%", theirs["seconds"] / ours["seconds"])
    seconds = ask(sys.executable, __file__, tmp_path / "image.npy", ours["conductivity"])
    detail = f"{seconds:.1f} s against {theirs['seconds']:.1f} s; {ours['seconds']:.1f} s at the default tolerance"
    row("  with both to 0.1%", theirs["seconds"] / seconds, detail, least=least)


def test_memory(once, row, tmp_path):
    def peak():
        process = subprocess.Popen(list(map(str, command(tmp_path, 256, 0.35))), stdout=subprocess.PIPE)
        return json.loads(process.stdout.read()), os.wait4(process.pid, 0)[2].ru_maxrss * 1024

    summary, resident = once(peak)
    detail = f"{summary['iterations']} iterations in {summary['seconds']:.0f} s"
    row("Peak memory of gpugfm effective at 256^3, bytes per voxel", resident / 256**3, detail, most=300)


def seconds_to_a_thousandth(file, answer):
    image = gfm.Image(file, 0.5, smooth=False)
    for rtol in 0.3 ** np.arange(1, 9):
        began = time.perf_counter()
        if (
            abs(gfm.effective_conductivity(None, image, 1, 1e-6, backend="cpu", solver=gfm.Gmres(rtol)) / answer - 1)
            < 1e-3
        ):
            return time.perf_counter() - began


if __name__ == "__main__":
    print(seconds_to_a_thousandth(sys.argv[1], float(sys.argv[2])))
