"""A verification case's exact solution, and a run's errors against it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import AXES, Formula
from ..result import Result, frame_of, measures_of


@dataclass(frozen=True)
class Exact:
    inside: list[Formula]
    outside: list[Formula]
    level_set: Formula

    def errors(self, result: Result) -> dict[str, float]:
        """The largest errors, each node of u against the side that it truly lies on. Each rank does its own nodes."""
        frame = frame_of(result)
        (where, u), (_, phi) = frame.pieces["u"], frame.pieces["phi"]
        lines = [line.ravel()[part] for line, part in zip(result.grid.coordinates(), where, strict=True)]
        worst = np.zeros(3)
        slab = max(1, 2**18 * len(lines[0]) // phi.size)  # a few planes at a time, to stay small in memory
        for first in range(0, len(lines[0]), slab):
            part = slice(first, first + slab)
            points = np.stack([axis.ravel() for axis in np.meshgrid(lines[0][part], *lines[1:], indexing="ij")])
            found = u[:, part].reshape(len(u), -1), phi[part].ravel()
            worst = np.maximum(worst, self._errors(points, *found, result.time, result.grid.spacing))
        error_u, error_phi, stretch = frame.comm.allreduce(worst, "max")
        if stretch > 1e-2:  # phi is compared with a distance only; of any other level set, just the zeros count
            measures = measures_of(result)
            points = measures.block.backend.to_host(measures.block.coordinates(measures.crossings.points))
            level, grad_phi_norm = self._level(points, result.time, min(result.grid.spacing))
            error_phi = frame.comm.allreduce([np.abs(level / grad_phi_norm).max(initial=0)], "max")[0]
        return {"error_u": float(error_u), "error_phi": float(error_phi)}

    def _level(self, points: Any, time: float, h: float) -> tuple[Any, Any]:
        """The level set and the size of its gradient."""
        level, nudges = _value(self.level_set, points, time), 1e-4 * h * np.eye(len(points))[:, :, None]
        rises = [_value(self.level_set, points + nudge, time) - level for nudge in nudges]
        return level, np.sqrt(sum(rise**2 for rise in rises)) / (1e-4 * h)

    def _errors(self, points: Any, u: Any, phi: Any, time: float, spacing: tuple[float, ...]) -> tuple[float, ...]:
        level, grad_phi_norm = self._level(points, time, min(spacing))
        # A node on the interface, to rounding, belongs to either side.
        outside = np.where(np.abs(level) <= 1e-8 * min(spacing) * grad_phi_norm, phi > 0, level > 0)
        sides = zip(self.outside, self.inside, strict=True)
        exact = np.stack([np.where(outside, _value(a, points, time), _value(b, points, time)) for a, b in sides])
        near = np.abs(level) < 3 * max(spacing) * grad_phi_norm
        stretch = np.abs(grad_phi_norm - 1)[np.abs(level) < max(spacing) * grad_phi_norm]
        return (
            np.abs(u - exact)[~np.isnan(u)].max(initial=0),
            np.abs(phi - level)[near].max(initial=0),
            stretch.max(initial=0),
        )


def _value(formula: Formula, points: Any, time: float) -> Any:
    variables = dict(zip(AXES, points, strict=False), t=np.float64(time))
    return np.broadcast_to(formula.evaluate(variables)[0], points.shape[1:])
