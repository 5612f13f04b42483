"""How far a time step's solve must go, to leave the discretisation's error unchanged.

A solve leaves about rtol times its first guess's error, and that adds up over as many steps as
there are cells. The scheme's own error does not: it is of the order of that same first error,
dt^2 u_tt, plus h^2 u_xx. So no fixed rtol will do on all grids.
"""

import math
from collections.abc import Callable

import numpy as np

from ..backends import Array, Block
from ..backends.items import Item, Reduced, position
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


def _sizes(b: Block, i: Item, nodes: Array, kind: Array, guess: Array, error: Array) -> Reduced:
    node, x = nodes[i], position(b, nodes[i])[-1]
    plain = (kind[node] & CUT == 0) & (x > b.begin[-1]) & (x < b.end[-1] - 1)
    d2 = np.where(plain, guess[node - 1] - 2 * guess[node] + guess[node + 1], 0.0)
    return [d2 * d2, 1.0 * error[node] * error[node]], []


class StepTolerance:
    def __init__(self, interface: Interface) -> None:
        self.interface, self.block = interface, (block := interface.block)
        firsts = [(min(axis.nodes, ROW_STRIDE) // 2 - axis.start) % ROW_STRIDE for axis in block.axes[:-1]]
        rows = [
            slice(min(part.start + first, part.stop), part.stop, ROW_STRIDE)
            for first, part in zip(firsts, block.window, strict=False)
        ]
        self._nodes = block.nodes([*rows, block.window[-1]])

    def __call__(self, contrast: float, guess: Array, error: Array) -> Callable[[float], float]:
        """Starts its sums. Returns the rtol for a guess that is wrong by about a factor times `error`."""
        sizes = self.block.reduce(_sizes, len(self._nodes), self._nodes, self.interface.kind, guess, error)
        share = SHARE * min(1.0, MILD_CONTRAST / contrast) / max(axis.nodes for axis in self.block.axes)

        def rtol(factor: float) -> float:
            in_space, in_time = sizes.sums
            return share * (1 + math.sqrt(in_space / in_time) / factor if in_time > 0 else 1)

        return rtol
