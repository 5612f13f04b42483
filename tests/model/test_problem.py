"""The Python API's checks."""

import numpy as np
import pytest

import gpugfm as gfm

GRID, PHASE = gfm.Grid((0, 0), (1, 1), 4), gfm.Phase()


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: gfm.Grid((0,), (1,), 4), "grid.lower"),
        (lambda: gfm.Grid((0, 0), (1, 0), 4), "grid.upper"),
        (lambda: gfm.Grid((0, 0), (1, 1), 2.5), "grid.cells"),
        (lambda: gfm.Problem(GRID, "z", PHASE, PHASE), "level_set"),
        (lambda: gfm.Problem(GRID, np.zeros((4, 4)), PHASE, PHASE), r"level_set.*\(5, 5\)"),
        (lambda: gfm.Problem(GRID, np.full((5, 5), np.nan), PHASE, PHASE), "not finite"),
        (lambda: gfm.Problem(GRID, lambda r: r, PHASE, PHASE), "argument 'r'"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(rho=0), PHASE), "inside.rho"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(initial=(1, 2)), gfm.Phase(source=(1, 2, 3))), "outside.source"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(initial=(1, 2)), PHASE, ("u", "u")), "velocity"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, ("u1", 0)), "velocity"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, interface=gfm.Jump(resistance=-1)), "interface.resistance"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, walls={"z": gfm.Neumann()}), "walls"),
        (lambda: gfm.Gmres(preconditioner="amg"), "preconditioner"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), -1), "until"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), 1, dt=0), "dt"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), 1, backend="gpu"), "backend"),
        (lambda: gfm.solve(gfm.Problem(GRID, lambda x: x[0], PHASE, PHASE), 1), "level_set.*shape"),
        (lambda: gfm.solve_steady(gfm.Problem(GRID, "x", PHASE, PHASE, (1, 0))), "velocity"),
        (lambda: gfm.solve_steady(gfm.Problem(GRID, "x", PHASE, PHASE)).at((2, 0)), "outside the box"),
    ],
)
def test_bad_arguments_are_named(make, key):
    with pytest.raises(gfm.InputError, match=key):
        make()


def test_a_problem_does_not_change():
    level_set = np.ones((5, 5))
    problem = gfm.Problem(GRID, level_set, PHASE, PHASE)
    level_set[...] = -1
    assert gfm.solve_steady(problem).volume("outside") == 1
    with pytest.raises(AttributeError):
        problem.start = 1


def test_anisotropy_with_no_capillarity_is_reported():
    with pytest.warns(UserWarning, match="anisotropy: ignored"):
        gfm.Problem(GRID, "x", PHASE, PHASE, interface=gfm.Melting(0, 1, anisotropy=0.02))
