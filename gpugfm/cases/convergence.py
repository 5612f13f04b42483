"""Orders of convergence: from the errors where they are known, and otherwise by Richardson extrapolation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage, optimize

from ..model import PHASES
from ..parallel.gather import join
from ..result import Result, frame_of

ORDERS = (0.05, 12.0)  # the range in which an order is sought
ROUNDING = 1e-11  # a change this far below a number's size says nothing about the grid
POINTS_AT_ONCE = 2**17
Row = dict[str, Any]


def add_orders(rows: list[Row], cells: list[int]) -> None:
    for k in range(1, len(rows)):
        for name in ("u", "phi"):
            before, after = (row[f"error_{name}"] for row in rows[k - 1 : k + 1])
            if before > 0 and after > 0 and cells[k] != cells[k - 1]:
                rows[k][f"order_{name}"] = math.log(before / after) / math.log(cells[k] / cells[k - 1])


def largest_change(coarse: Result, fine: Result) -> float:
    """Of u on the coarse grid's nodes, but for those that the two grids put on different sides of the interface."""
    grid, largest, size = coarse.grid, 0.0, 0.0
    planes, ratio = max(1, POINTS_AT_ONCE // math.prod(grid.shape[1:])), np.divide(grid.spacing, fine.grid.spacing)

    def slab(result: Result, name: str, first: int, stop: int) -> Any:
        window = [slice(first, min(stop, result.grid.shape[0])), *(slice(0, n) for n in result.grid.shape[1:])]
        return join(frame_of(result).comm, frame_of(result).pieces[name], window)

    for first in range(0, grid.shape[0], planes):
        u, phi = (slab(coarse, name, first, first + planes) for name in ("u", "phi"))
        u, nodes, start = u.reshape(len(u), -1), np.indices(phi.shape).reshape(phi.ndim, -1), int(first * ratio[0])
        nodes[0] += first
        places = nodes * ratio[:, None]
        places[0] -= start
        finer = slab(fine, "phi", start, int((first + planes) * ratio[0]) + 2)
        sides = ndimage.map_coordinates(finer, places, order=1, mode="nearest") > 0
        size = max(size, np.abs(u[~np.isnan(u)]).max(initial=0))
        for outside, phase in enumerate(PHASES):
            if (same := (sides == outside) & ((phi.ravel() > 0) == outside)).any():
                change = np.abs(fine.at(nodes.T[same] * grid.spacing + grid.lower, phase) - u[:, same])
                largest = max(largest, change[~np.isnan(change)].max(initial=0))
    return float(largest) if largest > ROUNDING * size else 0.0


def richardson(cells: Sequence[int], first: float, second: float) -> tuple[float, float] | None:
    """The order p, and what is left beyond the finest of three grids, if two successive changes fit C h^p."""
    coarse, fine = cells[1] / cells[0], cells[2] / cells[1]

    def misfit(p: float) -> float:
        return float((coarse**p - 1) / (1 - fine**-p) - first / second)

    if second == 0 or misfit(ORDERS[0]) * misfit(ORDERS[1]) > 0:
        return None
    order = float(optimize.brentq(misfit, *ORDERS))
    return order, second / (fine**order - 1)


def add_estimates(rows: list[Row], cells: list[int], names: Sequence[str]) -> None:
    """From the third grid on: the order and estimated error of u and of each named number, and the number's limit.

    Each is None where the changes grow or alternate. A vector gets a list.
    """

    def of_number(three: list[int], values: Sequence[float | None]) -> list[float | None]:
        if any(value is None for value in values):
            return [None] * 3
        a, b, c = np.array(values, dtype=float).tolist()
        if max(abs(b - a), abs(c - b)) <= ROUNDING * abs(c):
            return [None, 0.0, c]
        fit = richardson(three, b - a, c - b)
        return [fit[0], abs(fit[1]), c + fit[1]] if fit else [None] * 3

    for k in range(2, len(rows)):
        three, changes = cells[k - 2 : k + 1], (rows[k - 1]["change_u"], rows[k]["change_u"])
        rows[k]["order_u"], rows[k]["estimate_u"] = richardson(three, *changes) or (None, None if any(changes) else 0.0)
        for name in names:
            values = [row[name] for row in rows[k - 2 : k + 1]]
            found: Any = (
                map(list, zip(*(of_number(three, parts) for parts in zip(*values, strict=True)), strict=True))
                if isinstance(values[0], list)
                else of_number(three, values)
            )
            rows[k] |= dict(zip((f"order_{name}", f"estimate_{name}", f"limit_{name}"), found, strict=True))
