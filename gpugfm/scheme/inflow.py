"""Gives Dirichlet walls their values, and finishes the characteristics that enter through a wall."""

from dataclasses import dataclass

import numpy as np

from ..backends import Array
from ..errors import SolverError
from .domain import Domain, Side
from .flow import Flow
from .step import Step


@dataclass
class Arrival:
    """What the characteristics bring to a step, per component, as kernels/advection/advect.cu describes."""

    carried: Array
    history: Array
    guess: Array


def impose_walls(domain: Domain, time: float, arrival: Arrival, leaves: Array = None) -> None:
    for side in domain.sides:
        for k, fields in enumerate(zip(arrival.carried, arrival.guess, strict=True)) if side.fixed else ():
            values, last = domain.on_wall(side, "value", time, k), int(k == len(arrival.guess) - 1)
            domain.block.run("impose_wall", len(values), side.nodes, values, last, leaves, *fields)


def enter_through_walls(flow: Flow, step: Step, shift: Array, arrival: Arrival, leaves: Array) -> None:
    """Replaces the values that were taken at the wall for departure points beyond it."""
    block, xp = flow.block, flow.xp
    nodes = xp.flatnonzero(leaves)
    points, way = block.position(nodes), xp.take(shift, nodes, axis=1)
    with block.comm.sharing_errors():
        if len(nodes):
            _enter(flow, step, arrival, nodes, points, way)


def _enter(flow: Flow, step: Step, arrival: Arrival, nodes: Array, points: Array, way: Array) -> None:
    domain, block, xp = flow.domain, flow.block, flow.xp
    for a, axis in enumerate(block.axes):
        for end, edge in enumerate((block.low[a], block.high[a])):
            shared = axis.neighbours[end] is not None
            if shared and ((2 * end - 1) * (points[a] + way[a] - edge) > 0).any():
                raise SolverError("The flow crossed more than a rank's halo in one step. Use a shorter dt.")
    beyond = [side.outward * (points[side.axis] + way[side.axis] - side.plane) for side in domain.sides]
    # The share of the step that each characteristic spends in the box, by the wall that it meets.
    shares = xp.stack(
        [
            xp.where(far > 1e-9, 1 - far / abs(way[side.axis]), 2.0)
            for side, far in zip(domain.sides, beyond, strict=True)
        ]
    )
    first_met = xp.argmin(shares, axis=0)
    for index in sorted(range(len(beyond)), key=lambda index: domain.sides[index].fixed):
        side = domain.sides[index]
        chosen = xp.flatnonzero((shares[index] < 2) & ((first_met == index) | (not side.fixed)))
        if not len(chosen):
            continue
        at, start = nodes[chosen], points[:, chosen]
        phi = domain.interface.phi[at]
        if side.fixed:
            share, entry = _entry(flow, step, side, start, way[:, chosen], shares[index][chosen])
        else:
            entry = start + way[:, chosen]
        entry = xp.clip(entry, block.column("low"), block.column("high"))
        for k, (carried, history, guess) in enumerate(
            zip(arrival.carried, arrival.history, arrival.guess, strict=True)
        ):
            if side.fixed:
                value = _at_times(domain, side, k, entry, phi, step.end - share * step.dt)
                correction = value - (1 - share) * (guess[at] - carried[at]) - carried[at]
            else:
                # Continue u beyond the wall with the slope that the wall's law gives it.
                supply, coefficient = domain.wall_law(side, step.start, k, entry, phi)
                length = beyond[index][chosen] * block.spacing[side.axis] / domain.at_nodes("mu", at, step.start)
                correction = length * (supply - coefficient * carried[at])
                correction /= xp.maximum(length * coefficient, 1.0)  # never past the ambient value
            for field in (carried, history, guess):
                field[at] += correction


def _at_times(domain: Domain, side: Side, component: int, points: Array, phi: Array, times: Array) -> Array:
    """A Dirichlet wall's value, at its own time for each point."""
    field = domain.statement.component(f"walls.{side.name}.value", component)
    if not (field.function and "t" in field.variables):
        return domain.on_wall(side, "value", times, component, points, phi)
    # A callable is promised a single time, so interpolate between four.
    first, last = float(times.min()), float(times.max())
    if first == last:
        return domain.on_wall(side, "value", first, component, points, phi)
    knots, value = np.linspace(first, last, 4).tolist(), 0.0
    for knot in knots:
        weight = 1.0
        for other in knots:
            weight = weight if other == knot else weight * (times - other) / (knot - other)
        value = value + weight * domain.on_wall(side, "value", knot, component, points, phi)
    return value


def _entry(flow: Flow, step: Step, side: Side, start: Array, way: Array, share: Array) -> tuple[Array, Array]:
    """When and where characteristics meet the wall. In a given flow they are parabolas, not chords."""
    xp, a = flow.xp, side.axis
    bulge = xp.zeros(way.shape)
    if not flow.coupled:
        bulge = -step.dt * flow.at(start, step.end) / flow.block.column("spacing") - way
    for _ in range(2):
        miss = start[a] + share * (way[a] + (1 - share) * bulge[a]) - side.plane
        slope = way[a] + (1 - 2 * share) * bulge[a]
        share = xp.clip(share - xp.where(slope * way[a] > 0.25 * way[a] ** 2, miss / slope, 0.0), 0.0, 1.0)
    entry = start + share * (way + (1 - share) * bulge)
    entry[a] = side.plane
    return share, entry
