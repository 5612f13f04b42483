"""The default tolerance and the first guess."""

import numpy as np
import pytest
from manufactured import MANUFACTURED, case_text, run

import gpugfm as gfm


@pytest.mark.parametrize(
    ("case", "cells", "dt"),
    [
        ("nonlinear-translation", 40, 0.02),
        ("plain", 40, 0.03),
        ("partition", 96, 0.01),
        ("partition", 192, 0.005),
        ("resistance", 96, 0.01),
        ("resistance", 48, 0.005),
    ],
)
def test_the_default_tolerance_changes_no_error(case, cells, dt):
    """Finer grids and shorter steps are the hard cases, since what each solve leaves adds up."""
    case = case_text(**MANUFACTURED[case]) if case in MANUFACTURED else case
    default, tight = (run(case, cells, dt=dt, solver=gfm.Gmres(rtol))[1]["error_u"] for rtol in (None, 1e-10))
    assert default == pytest.approx(tight, rel=0.02)


def test_a_smooth_run_takes_one_iteration_a_step():
    """The first guess is of third order in time, like the step itself."""
    assert np.median(run("nonlinear-translation", 160)[0].iterations) == 1
