"""How far a time step's solve must go, to leave the discretisation's error unchanged.

A solve leaves about rtol times its first guess's error, and that adds up over as many steps as
there are cells. The scheme's own error does not: it is of the order of that same first error,
dt^2 u_tt, plus h^2 u_xx. So no fixed rtol will do on all grids.
"""

import math

import numpy as np

from ..backends import Array
from ..levelset.interface import CUT, Interface

STEADY_RTOL = 1e-10  # some six digits above rounding, and far below the error on any grid that fits in memory
ONE_LEVEL_RTOL = 1e-7  # without multigrid, smooth errors fall far more slowly than the residual
SHARE = 1e-3  # of those two terms, since the scheme's error can be twenty times below them
# The row-scaled residual sees an error in a good conductor's mean only divided by the contrast.
MILD_CONTRAST = 30  # up to this, SHARE covers that. By trial
ROW_STRIDE = 8  # their sizes are taken from a sample of the rows


def network_tolerance(contrast: float) -> float:
    """In a steady state, a wall's flux is off by the residual in a good conductor on it, times the contrast."""
    return max(STEADY_RTOL * min(1.0, 1e4 / contrast), 1e-14)


def step_tolerance(interface: Interface, contrast: float, guess: Array, factor: float, error: Array) -> float:
    """The rtol for a guess that is wrong by about `factor` times `error`."""
    block, xp = interface.block, interface.xp
    firsts = [min(axis.nodes, ROW_STRIDE) // 2 - axis.start for axis in block.axes[:-1]]
    rows = tuple(slice(first % ROW_STRIDE, None, ROW_STRIDE) for first in firsts)
    u, kind, wrong = (block.view(field)[rows] for field in (guess, interface.kind, error))
    d2 = (u[..., :-2] - 2 * u[..., 1:-1] + u[..., 2:]) * (kind[..., 1:-1] & CUT == 0) / factor
    in_space, in_time = block.allreduce(xp.stack([(d2 * d2).sum(), (wrong.astype(np.float64) ** 2).sum()]))
    share = SHARE * min(1.0, MILD_CONTRAST / contrast)
    return share * (1 + math.sqrt(in_space / in_time) if in_time > 0 else 1) / max(axis.nodes for axis in block.axes)
