"""Gives Dirichlet walls their values, and finishes the characteristics that enter through a wall."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Block, DepartureValues
from ..backends.items import Item, Reduced, at, column, pick, position, sided
from ..diffusion import Equation, WallCondition
from ..errors import SolverError
from ..scalar import Step
from .flow import Flow

ROUNDING = 1e-9  # cells, as in departure.cuh
NEVER = 2.0  # for the share of a step that a characteristic spends in the box, if it does not meet a wall


def impose_walls(equation: Equation, time: float, departed: Array, guess: Array, entering: Array | None = None) -> None:
    for condition in equation.fixed_nodes:
        for k, field in enumerate(condition.data):
            nodes, last = condition.wall.nodes, int(k == len(guess) - 1)
            out = {"departed": departed[k], "guess": guess[k], "entering": entering, "last": last}
            equation.free.run("impose_wall", count=len(nodes), nodes=nodes, values=condition.sample(field, time), **out)


class Entry(NamedTuple):
    """Where and when the characteristics of some nodes meet one wall."""

    nodes: Array
    points: Array
    times: Array
    depth: Array  # for a flux wall the length beyond it, and otherwise the share of the step before it; -1 if not met
    phi: Array


def finish_at_walls(equation: Equation, flow: Flow, step: Step, shift: Array, departed: DepartureValues) -> None:
    """Also replaces the values that were taken at the wall for departure points beyond it."""
    impose_walls(equation, step.end, departed.value, departed.guess, departed.entering)
    block, xp = flow.block, flow.xp
    sloping = [wall for wall in equation.walls if wall.sets_level or any(one.constant != 0 for one in wall.data)]
    if not flow.moves or (not sloping and block.comm.size == 1):
        return
    rim = flow.geometry.rim  # paths cannot cross, so if any leaves by a wall, one from here does
    survey = partial(block.reduce, _edges_crossed, len(rim), rim, shift)
    edges = survey() if block.backend.on_device else None  # there, in time to share the next wait
    with block.comm.sharing_errors():
        if not len(nodes := block.select(_is_set, None, departed.entering).indices()):
            return
        crossed = (edges or survey()).local_sums
        for a, axis in enumerate(block.axes):
            if any(crossed[2 * a + end] and axis.neighbours[end] is not None for end in (0, 1)):
                raise SolverError("The flow crossed more than a rank's halo in one step. Use a shorter dt.")
        met = sorted((wall for wall in sloping if crossed[wall.arm]), key=lambda wall: wall.fixed)
        # In a given flow the characteristics are parabolas, not chords.
        velocity = (
            flow.at(block.position(nodes), step.end) if not flow.coupled and any(one.fixed for one in met) else None
        )
        is_wall = [block.axes[arm // 2].is_wall(arm % 2) for arm in range(2 * block.dimension)]
        for condition in met:
            entry = Entry(nodes, xp.empty((block.dimension, len(nodes))), *xp.empty((3, len(nodes))))
            paths = shift, velocity if condition.fixed else None, flow.geometry.interface.phi
            block.each(_meet, len(nodes), paths, step, is_wall, condition.arm, condition.fixed, entry)
            for k in range(len(departed.value)):
                _correct(equation, condition, k, step, entry, departed.component(k))


def _is_set(b: Block, node: Item, flags: Array) -> Item:
    return flags[node]


def _beyond(b: Block, node: Item, shift: Array) -> list[Item]:
    """By arm, the cells by which a departure point lies beyond the nodes that hold data."""
    feet = [x + way for x, way in zip(position(b, node), column(shift, node), strict=True)]
    return [far for foot, low, high in zip(feet, b.low, b.high, strict=True) for far in (low - foot, foot - high)]


def _edges_crossed(b: Block, i: Item, nodes: Array, shift: Array) -> Reduced:
    return [far > ROUNDING for far in _beyond(b, nodes[i], shift)], []


def _meet(b: Block, i: Item, paths: Any, step: Step, is_wall: list[bool], arm: int, fixed: bool, out: Entry) -> None:
    """A path takes the value of the first wall that it meets, and the slope of each flux wall that it passes."""
    (shift, velocity, phi), node, a = paths, out.nodes[i], arm // 2
    start, way, beyond = position(b, node), column(shift, node), _beyond(b, node, shift)
    shares = [
        np.where((far > ROUNDING) & is_wall[k], 1 - far / abs(way[k // 2]), NEVER) for k, far in enumerate(beyond)
    ]
    share, plane = pick(arm, shares), np.where(arm % 2 == 0, pick(a, b.low), pick(a, b.high))
    chosen, bulge = share < NEVER, [0.0] * b.dimension
    for k, other in enumerate(shares if fixed else ()):
        chosen = chosen & np.where(k < arm, share < other, share <= other)
    share = np.where(chosen & fixed, share, 1.0)
    if velocity is not None:
        bulge = [-step.dt * row[i] / h - chord for row, h, chord in zip(velocity, b.spacing, way, strict=True)]
        first, chord, bend = (pick(a, vector) for vector in (start, way, bulge))
        for _ in range(2):  # Newton's method
            miss, slope = first + share * (chord + (1 - share) * bend) - plane, chord + (1 - 2 * share) * bend
            share = np.clip(share - np.where(slope * chord > 0.25 * chord * chord, miss / slope, 0.0), 0.0, 1.0)
    for c in range(b.dimension):
        place = np.clip(start[c] + share * (way[c] + (1 - share) * bulge[c]), b.low[c], b.high[c])
        out.points[c, i] = np.where(a == c, plane, place)
    out.depth[i] = np.where(chosen, 1 - share if fixed else pick(arm, beyond) * pick(a, b.spacing), -1.0)
    out.times[i], out.phi[i] = step.end - share * step.dt, phi[node]


def _correct(
    equation: Equation, condition: WallCondition, k: int, step: Step, entry: Entry, out: DepartureValues
) -> None:
    block, count = equation.geometry.block, len(entry.nodes)
    if condition.fixed:
        block.each(_take_value, count, entry, _at_times(condition, k, step, entry), out)
    else:
        law = condition.flux_law(step.start, k, points=entry.points, phi=entry.phi)
        block.each(_take_slope, count, entry, law, equation.mu.briefly_at(entry.nodes, step.start), out)


def _add(entry: Entry, i: Item, correction: Item, out: DepartureValues) -> None:
    for field in (out.value, out.history, out.guess):
        field[entry.nodes[i]] = field[entry.nodes[i]] + np.where(entry.depth[i] >= 0, correction, 0.0)


def _take_value(b: Block, i: Item, entry: Entry, on_wall: Array | float, out: DepartureValues) -> None:
    value, guess = out.value[entry.nodes[i]], out.guess[entry.nodes[i]]
    _add(entry, i, at(on_wall, i) - entry.depth[i] * (guess - value) - value, out)


def _take_slope(b: Block, i: Item, entry: Entry, law: Any, mus: Any, out: DepartureValues) -> None:
    """Continues u beyond the wall with the slope that the wall's law gives it, but never past the ambient value."""
    mu, (supply, coefficient) = sided(mus, entry.phi[i] > 0, i), column(law, i)
    length = np.where(mu > 0, entry.depth[i] / mu, 0.0)
    _add(
        entry,
        i,
        length * (supply - coefficient * out.value[entry.nodes[i]]) / np.maximum(length * coefficient, 1.0),
        out,
    )


def _at_times(condition: WallCondition, k: int, step: Step, entry: Entry) -> Array | float:
    """A Dirichlet wall's value, at its own time for each point."""
    field = condition.data[k]
    if field.constant is not None:
        return field.constant
    if not (field.function and "t" in field.variables):
        return condition.sample(field, entry.times, entry.points, entry.phi)
    # A callable is promised a single time, so interpolate between four.
    knots, value = np.linspace(step.start, step.end, 4).tolist(), 0 * entry.times
    for knot in knots:
        weight: Array | float = 1.0
        for other in knots:
            weight = weight if other == knot else weight * (entry.times - other) / (knot - other)
        value = value + weight * condition.sample(field, knot, entry.points, entry.phi)
    return value
