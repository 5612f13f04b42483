"""`gpugfm iterations`, and `gpugfm converge` with no exact solution."""

import json
import math
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import scipy.io

from gpugfm.cases.convergence import richardson

# u is sin(pi x) on both sides, so the amount is 2 / pi.
STEADY = """
level_set = "y - 0.47"
[grid]
lower = [0, 0]
upper = [1, 1]
cells = 16
[inside]
source = "pi^2 * sin(pi * x)"
[outside]
source = "pi^2 * sin(pi * x)"
[walls]
x = { dirichlet = 0 }
y = { neumann = 0 }
[run]
steady = true
"""


def test_iterations_counts_plots_and_exports(command):
    words = (
        "translating-circle",
        "--cells",
        20,
        40,
        "--preconditioner",
        "multigrid",
        "ilu",
        "--steps",
        2,
        "--rtol",
        1e-6,
    )
    status, output, _ = command("iterations", *words, "--json", "--plot", "curves.png", "--export", "systems")
    rows = json.loads(output)
    assert [(row["cells"], row["preconditioner"]) for row in rows] == [
        (n, p) for n in (20, 40) for p in ("multigrid", "ilu")
    ]
    for row in rows:
        assert row["iterations"] == [len(curve) - 1 for curve in row["residuals"]] and row["solve_seconds"] > 0
        assert all(curve[0] == 1 and curve[-1] <= 1e-6 < curve[-2] for curve in row["residuals"])
    matrix, rhs, guess = (scipy.io.mmread(path) for path in rows[2]["files"])
    assert matrix.shape == (41**2, 41**2) and 0 < np.linalg.norm(rhs - matrix @ guess) < 0.1 * np.linalg.norm(rhs)
    assert status == 0 and PIL.Image.open("curves.png").width > 400


def test_iterations_takes_a_steady_case(command):
    Path("case.toml").write_text(STEADY)
    status, output, _ = command("iterations", "case.toml", "--assembled", "--restart", 7)
    assert (
        status == 0
        and "GMRES(7) to 1e-08, assembled" in output
        and output.splitlines()[2].split()[:3] == ["16", "multigrid", "1"]
    )


def test_converge_estimates_the_error_that_it_cannot_see(command):
    Path("case.toml").write_text(STEADY)
    last = json.loads(command("converge", "case.toml", "--cells", 16, 24, 48, "--json", "--plot", "changes.png")[1])[-1]
    assert last["order_u"] == pytest.approx(2, abs=0.3)
    assert last["estimate_u"] == pytest.approx((math.pi / 48) ** 2 / 12, rel=0.3)  # the stencil's error on a sine
    assert abs(last["limit_amount"] - 2 / math.pi) < 0.3 * abs(last["amount"] - 2 / math.pi)
    assert "Richardson" in command("converge", "case.toml")[1]


def test_richardson_recovers_a_power_law_and_refuses_what_is_none():
    a, b, c = (3 + 5 * n**-1.7 for n in (10, 15, 40))
    order, left = richardson((10, 15, 40), b - a, c - b)
    assert order == pytest.approx(1.7) and c + left == pytest.approx(3)
    assert richardson((10, 20, 40), 1, -0.2) is richardson((10, 20, 40), 1, 2) is None


def test_the_step_and_the_tolerance_can_be_set(command):
    words = "run", "translating-circle", "--cells", 20, "--until", 0.4, "--json"
    loose, tight = (json.loads(command(*words, "--dt", 0.1, "--rtol", rtol)[1]) for rtol in (1e-3, 1e-10))
    assert loose["steps"] == 4 and tight["iterations_mean"] > loose["iterations_mean"] + 2
    halves, wholes = (json.loads(command(*words, "--dt", dt)[1])["steps"] for dt in ("h/4", "h/2"))
    assert halves == 2 * wholes
    assert command(*words, "--dt", "-1")[0] == 2
