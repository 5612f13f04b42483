"""Gives Dirichlet walls their values, and finishes the characteristics that enter through a wall."""

import numpy as np

from ..backends import Array, DepartureValues
from ..diffusion import Equation, WallCondition
from ..errors import SolverError
from ..levelset.geometry import Wall
from ..scalar import Step
from .flow import Flow


def impose_walls(equation: Equation, time: float, departed: Array, guess: Array, entering: Array | None = None) -> None:
    for condition in equation.walls:
        for k, field in enumerate(condition.data if condition.fixed else ()):
            nodes, last = condition.wall.nodes, int(k == len(guess) - 1)
            out = {"departed": departed[k], "guess": guess[k], "entering": entering, "last": last}
            equation.free.run("impose_wall", count=len(nodes), nodes=nodes, values=condition.sample(field, time), **out)


def finish_at_walls(equation: Equation, flow: Flow, step: Step, shift: Array, departed: DepartureValues) -> None:
    """Also replaces the values that were taken at the wall for departure points beyond it."""
    impose_walls(equation, step.end, departed.value, departed.guess, departed.entering)
    nodes = flow.xp.flatnonzero(departed.entering)
    with flow.block.comm.sharing_errors():
        if len(nodes):
            _enter(equation, flow, step, departed, nodes, flow.xp.take(shift, nodes, axis=1))


def _enter(equation: Equation, flow: Flow, step: Step, departed: DepartureValues, nodes: Array, way: Array) -> None:
    block, xp, walls, points = flow.block, flow.xp, [one.wall for one in equation.walls], flow.block.position(nodes)
    for a, axis in enumerate(block.axes):
        for end, edge in enumerate((block.low[a], block.high[a])):
            if axis.neighbours[end] is not None and ((2 * end - 1) * (points[a] + way[a] - edge) > 0).any():
                raise SolverError("The flow crossed more than a rank's halo in one step. Use a shorter dt.")
    beyond = [wall.outward * (points[wall.axis] + way[wall.axis] - wall.plane) for wall in walls]
    # The share of the step that each characteristic spends in the box, by the wall that it meets; 2 if it does not.
    pairs = zip(walls, beyond, strict=True)
    shares = xp.stack([xp.where(far > 1e-9, 1 - far / abs(way[wall.axis]), 2.0) for wall, far in pairs])
    first_met = xp.argmin(shares, axis=0)
    for index, condition in sorted(enumerate(equation.walls), key=lambda pair: pair[1].fixed):
        chosen = xp.flatnonzero((shares[index] < 2) & ((first_met == index) | (not condition.fixed)))
        if not len(chosen):
            continue
        at, start = nodes[chosen], points[:, chosen]
        phi = flow.geometry.interface.phi[at]
        if condition.fixed:
            share, entry = _entry(flow, step, condition.wall, start, way[:, chosen], shares[index][chosen])
        else:
            entry = start + way[:, chosen]
        entry = xp.clip(entry, block.column("low"), block.column("high"))
        for k, (value, history, guess) in enumerate(zip(*departed[:3], strict=True)):
            if condition.fixed:
                on_wall = _at_times(condition, k, entry, phi, step.end - share * step.dt)
                correction = on_wall - (1 - share) * (guess[at] - value[at]) - value[at]
            else:
                # Continue u beyond the wall with the slope that the wall's law gives it.
                supply, coefficient = condition.flux_law(step.start, k, points=entry, phi=phi)
                mu = equation.mu.at_nodes(at, step.start)
                length = xp.where(mu > 0, beyond[index][chosen] * block.spacing[walls[index].axis] / mu, 0.0)
                correction = length * (supply - coefficient * value[at])
                correction /= xp.maximum(length * coefficient, 1.0)  # never past the ambient value
            for field in (value, history, guess):
                field[at] += correction


def _at_times(condition: WallCondition, k: int, points: Array, phi: Array, times: Array) -> Array:
    """A Dirichlet wall's value, at its own time for each point."""
    field = condition.data[k]
    if not (field.function and "t" in field.variables):
        return condition.sample(field, times, points, phi)
    # A callable is promised a single time, so interpolate between four.
    first, last = float(times.min()), float(times.max())
    knots, value = np.linspace(first, last, 4 if first < last else 1).tolist(), 0 * times
    for knot in knots:
        weight: Array | float = 1.0
        for other in knots:
            weight = weight if other == knot else weight * (times - other) / (knot - other)
        value = value + weight * condition.sample(field, knot, points, phi)
    return value


def _entry(flow: Flow, step: Step, wall: Wall, start: Array, way: Array, share: Array) -> tuple[Array, Array]:
    """When and where characteristics meet the wall. In a given flow they are parabolas, not chords."""
    xp, a = flow.xp, wall.axis
    bulge = xp.zeros(way.shape)
    if not flow.coupled:
        bulge = -step.dt * flow.at(start, step.end) / flow.block.column("spacing") - way
    for _ in range(2):
        miss = start[a] + share * (way[a] + (1 - share) * bulge[a]) - wall.plane
        slope = way[a] + (1 - 2 * share) * bulge[a]
        share = xp.clip(share - xp.where(slope * way[a] > 0.25 * way[a] ** 2, miss / slope, 0.0), 0.0, 1.0)
    entry = start + share * (way + (1 - share) * bulge)
    entry[a] = wall.plane
    return share, entry
