import itertools

import numpy as np

from ...arguments import ClosureTables
from ...block import Array, Block
from ..common import OUTSIDE, arm_is_cut, arms, exists, position, row_differences, take

SKIP, MOST_SPREAD, STRONGER, MOST_LEAK, MOST_AGAINST, DAMPING = 0.25, 5, 20, 100, 0.02, 0.2
PLAIN, DAMPED, FIRST_ORDER = range(3)


def invert(matrices: Array) -> Array:
    """Matrices along the last axis. A singular one gives NaN."""
    stacked = np.moveaxis(matrices, -1, 0).copy()
    singular = ~(np.abs(np.linalg.det(stacked)) > 0)
    stacked[singular] = np.eye(len(matrices))
    return np.where(singular, np.nan, np.moveaxis(np.linalg.inv(stacked), 0, -1))


def _diagonals(b: Block, nodes: Array, phi: Array) -> Array:
    """way[a, c]: the step along a to the diagonal node in the plane of a and c."""
    place, way = position(b, nodes), np.zeros((b.dimension, b.dimension, len(nodes)), dtype=int)
    for c, a in itertools.combinations(range(b.dimension), 2):
        best = np.zeros(len(nodes))
        for p, q in itertools.product((-1, 1), repeat=2):
            there = phi[nodes + p * b.strides[a] + q * b.strides[c]]
            better = exists(b, a, place[a] + p) & exists(b, c, place[c] + q) & ((there > 0) == (phi[nodes] > 0))
            better &= np.abs(there) > best * (1 + 1e-6)
            best[better], way[a, c, better], way[c, a, better] = np.abs(there[better]), p, q
    return way


def _solve(
    b: Block, nodes: Array, phi: Array, kind: Array, theta: Array, normal: Array, law: Array, guarded: bool, form: int
) -> list[Array]:
    """Each linear form below is a row over the unknown slopes and then the known columns."""
    d, n, count, place, h = b.dimension, 2 * b.dimension, len(nodes), position(b, nodes), b.spacing
    width = 1 + 2 * n + d * (d - 1) // 2
    unit_form = np.eye(n + width)[:, :, None]
    z, here, nexts, seconds, diagonals = np.split(unit_form, [n, n + 1, 2 * n + 1, 3 * n + 1])
    present = np.array([exists(b, a, place[a] + out) for _, a, out in arms(b)])
    length = np.where(present, theta, theta[np.arange(n) ^ 1])
    span = length[::2] + length[1::2]
    slope = [(length[2 * a] * z[2 * a + 1] - length[2 * a + 1] * z[2 * a]) / span[a] for a in range(d)]
    square = [(z[2 * a] + z[2 * a + 1]) / span[a] for a in range(d)]
    way, columns = _diagonals(b, nodes, phi), np.zeros((width, count), dtype=int)
    cross = {}
    for c, a in itertools.combinations(range(d), 2):
        on_axes = way[a, c] * slope[a] + square[a] + way[c, a] * slope[c] + square[c]
        cross[a, c] = cross[c, a] = way[a, c] * way[c, a] * (diagonals[a + c - 1] - on_axes)
        columns[2 * n + a + c] = way[a, c] * b.strides[a] + way[c, a] * b.strides[c]

    equations, scale, value_weight = np.zeros((n, n + width, count)), np.zeros((n, count)), np.zeros((n, count))
    leak, better = np.zeros(count), np.zeros(count, dtype=bool)
    for k, a, out in arms(b):
        own, other, ratio, ratio_slope = law[:, k]
        t, cut, given = length[k], arm_is_cut(b, nodes, k, kind), other < 0
        step = out * b.strides[a]
        two, three = (
            exists(b, a, place[a] + j * out) & ((take(kind, nodes + j * step) ^ kind[nodes]) & OUTSIDE > 0)
            for j in (2, 3)
        )
        jumps = cut & ~given
        second, stronger = jumps & two & (form != FIRST_ORDER), guarded & jumps & (own > STRONGER * ratio * other)
        skip = second & three & stronger & (1 - t < SKIP)
        columns[1 + k], columns[1 + n + k] = present[k] * (1 + skip) * step, (jumps & two) * (2 + skip) * step
        gap = 1 + skip - t
        beta, gamma = np.where(second, gap + 1, 1) / gap, second * gap / (gap + 1)
        series = other * ratio / ((own * gap + other * ratio * t) * h[a] ** 2)
        leak, better = leak + np.where(jumps, np.minimum(1 / span[a], 1) * series, 0), better | stronger
        alpha, end = beta - gamma, here[0] + t * z[k]
        beyond = out / h[a] * (beta * nexts[k] - gamma * seconds[k] - alpha * (ratio * end - here[0]))
        if form != FIRST_ORDER:
            gradient = [(slope[c] + out * t * (2 * square[a] if c == a else cross[a, c])) / h[c] for c in range(d)]
            tangential = gradient[a] - normal[a, k] * sum(normal[c, k] * gradient[c] for c in range(d))
            within = own * gradient[a] - (own - ratio * other) * tangential
            if form == DAMPED:
                within = within + DAMPING * own * out / h[a] * (
                    z[k] + present[k ^ 1] * ~arm_is_cut(b, nodes, k ^ 1, kind) * z[k ^ 1]
                )
        else:
            within = own * out / h[a] * z[k]
        jump_scale = out * h[a] / (own + other * ratio * alpha * t)
        cases = [~present[k] & given, ~present[k], ~cut, given]
        on_wall = np.where(own > 0, 2 * h[a] / own, 0)
        wall = z[k] - z[k ^ 1] + other * on_wall * here[0]
        jump = jump_scale * (within - other * beyond + other * ratio_slope * end)
        equations[k] = np.select(cases, [z[k] + z[k ^ 1], wall, z[k] - nexts[k], end / t], jump)
        scale[k] = np.select(cases, [0, on_wall, 0, 1 / t], jump_scale)
        value_weight[k] = np.where(cut & ~given, -out * other * alpha / h[a], 0)
    inverse = invert(equations[:, :n])
    slopes = -np.einsum("klm,ljm->kjm", inverse, equations[:, n:])
    row = np.einsum("kjm,km->jm", slopes, np.repeat(1 / (span * b.column("spacing") ** 2), 2, axis=0))
    row_ratios = np.vstack([np.where(law[2] > 0, law[2], 1)] * 2 + [np.ones((width - 1 - 2 * n, count))])
    sound = np.abs(row[1:] * row_ratios).sum(axis=0) <= MOST_SPREAD * (row[1:].sum(axis=0) - row[0])
    across = row[1 : 1 + 2 * n] * np.vstack([law[2]] * 2)
    repels = np.maximum(-across, 0).sum(axis=0) > np.maximum(2 * leak, MOST_AGAINST * (row[1:].sum(axis=0) - row[0]))
    leaks = better & ((np.abs(across).sum(axis=0) > MOST_LEAK * leak) | repels)
    found = [
        columns,
        length[:, None] * slopes,
        length[:, None] * inverse * scale,
        value_weight,
        np.full(count, form == FIRST_ORDER),
    ]
    return [*found, sound, leaks]


def closure(
    b: Block,
    nodes: Array,
    phi: Array,
    kind: Array,
    theta: Array,
    normal: Array,
    law: Array,
    guarded: int,
    tables: ClosureTables,
) -> None:
    def attempt(at: Array, form: int) -> list[Array]:
        found = _solve(b, nodes[at], phi, kind, theta[..., at], normal[..., at], law[..., at], bool(guarded), form)
        for out, table in zip(tables, found, strict=False):
            out[..., at] = table
        return found[len(tables) :]

    sound, leaks = attempt(np.arange(len(nodes)), PLAIN)
    mended, still_leaks = attempt(np.flatnonzero(leaks), DAMPED)
    sound[leaks] = mended & ~still_leaks
    attempt(np.flatnonzero(~sound), FIRST_ORDER)


def arm_offsets(b: Block, response: Array, data: Array, offsets: Array) -> None:
    offsets[...] = np.einsum("kjm,jm->km", response, data)


def interface_values(
    b: Block, nodes: Array, columns: Array, weights: Array, offsets: Array, u: Array, out: Array
) -> None:
    rise = np.einsum("kjm,jm->km", weights, row_differences(nodes, columns, u))
    out[...] = u[nodes] + (rise + (0 if offsets is None else offsets))
