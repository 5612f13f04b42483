import numpy as np

from ...block import Array, Block
from ..common import Stencil, confine, exists, position, take

RIDGE, HEIGHT, RIDGE_REACH = 0.55, 3, 3


def close_slivers(b: Block, nodes: Array, before: Array, advance: Array, tiny: float, phi: Array) -> None:
    place, here = position(b, nodes), before[nodes]
    value, sharpest, near = here.copy(), np.zeros(len(nodes)), np.zeros(len(nodes), dtype=bool)
    for a, h in enumerate(b.spacing):
        steps = range(-RIDGE_REACH - 1, RIDGE_REACH + 2)
        line = {j: np.where(exists(b, a, place[a] + j), take(before, nodes + j * b.strides[a]), np.nan) for j in steps}
        for j in steps[1:-1]:
            bend = (2 * line[j] - line[j - 1] - line[j + 1]) * np.sign(advance) / h
            ridge = (line[j] * advance > 0) & (np.abs(line[j]) <= HEIGHT * h) & (bend > RIDGE)
            near |= ridge
            if j == 0:
                ends = {k: 2 * line[k] - line[2 * k] for k in (-1, 1)}
                across = {k: line[k] * here < 0 for k in ends}
                shallower = {k: np.abs(line[k]) < np.abs(here) + k * 1e-6 * h for k in ends}
                first = [across[k] | (((line[k] - advance) * here < 0) & shallower[k]) for k in ends]
                cases = [first[0] & first[1], *(across[k] & (ends[k] * here > 0) for k in ends)]
                mean = (ends[-1] + ends[1]) / 2
                chosen = ridge & (bend > sharpest) & np.isfinite(mean) & np.any(cases, axis=0)
                value[chosen], sharpest[chosen] = np.select(cases, [mean, *ends.values()])[chosen], bend[chosen]
    phi[nodes[near]] = np.where(np.abs(value - advance) < tiny, -tiny, value - advance)[near]


def gradient_by_sliver(
    b: Block,
    points: Array,
    normal: Array,
    temperature: Array,
    phi: Array,
    u: Array,
    outside: int,
    value: Array,
    gradient: Array,
) -> None:
    away = normal if outside else -normal
    cell = (np.abs(away) * b.column("spacing")).sum(axis=0)
    step, wraps = cell * away / b.column("spacing"), np.array([[axis.periodic] for axis in b.axes])

    def probe(x: Array) -> tuple[Array, Array]:
        within = (wraps | ((x > b.column("low") - 0.5) & (x < b.column("high") + 0.5))).all(axis=0)
        stencil = Stencil(b, x, 2)
        return within & ((stencil(phi) > 0) == bool(outside)), stencil(u) - temperature

    behind = [(confine(b, points - j * step) + 0.5).astype(np.int64) for j in (1.5, 2.5)]
    thin = np.any([(phi[(at * b.column("strides")).sum(axis=0)] > 0) == bool(outside) for at in behind], axis=0)
    (has_first, first), (has_second, second) = probe(points + step), probe(points + 2 * step)
    at = thin & has_first & (cell > 0)
    value[at], gradient[:, at] = (
        temperature[at],
        np.where(has_second, 2 * first - second / 2, first)[at] / cell[at] * away[:, at],
    )
