import numpy as np

from ...block import Array, Block
from ...items import girth, mean_girth
from ..common import OUTSIDE, arm_is_cut, arms, exists, position, take

MOST_CURVATURE, LEAST_LAYER, STEEP, LEAST_ARM = 0.4, 3, 0.7, 0.005


def flag_unresolved(b: Block, nodes: Array, phi: Array, kind: Array, gaps: int, out: Array) -> None:
    place, unit = position(b, nodes), np.eye(b.dimension)
    at = np.dot(b.strides, np.clip(place, b.column("low") + 1, b.column("high") - 1))

    def second(s: int, t: int) -> Array:
        if s == t:
            return phi[at + s] - 2 * phi[at] + phi[at - s]
        return (phi[at + s + t] - phi[at + s - t] - phi[at - s + t] + phi[at - s - t]) / 4

    gradient = np.array([(phi[at + s] - phi[at - s]) / 2 for s in b.strides]).T
    size = (gradient**2).sum(axis=1)
    tangent = unit - gradient[:, :, None] * gradient[:, None] / size[:, None, None]
    shape = tangent @ np.array([[second(s, t) for s in b.strides] for t in b.strides]).T @ tangent
    flagged = ~((shape**2).sum(axis=(1, 2)) <= (b.dimension - 1) * MOST_CURVATURE**2 * size)
    rises = [abs(phi[nodes + way * b.strides[a]] - phi[nodes]) * exists(b, a, place[a] + way) for _, a, way in arms(b)]
    for arm, a, way in arms(b):
        steep = arm_is_cut(b, nodes, arm, kind) & (rises[arm] >= STEEP * np.max(rises, axis=0))
        for steps in range(2, LEAST_LAYER + 1):
            back = (take(kind, nodes + steps * way * b.strides[a]) ^ kind[nodes]) & OUTSIDE == 0
            flagged |= steep & np.where(exists(b, a, place[a] + steps * way), back, bool(gaps) and steps == 2)
    out[...] = flagged


def _given_away(b: Block, nodes: Array, arm: int, across: int, phi: Array) -> Array:
    place, here, squares = position(b, nodes), phi[nodes], np.zeros((b.dimension, len(nodes)))
    for a in set(range(b.dimension)) - {across}:
        present = np.array([exists(b, a, place[a] + way) for way in (-1, 1)])
        ends = phi[nodes + present * np.array([[-1], [1]]) * b.strides[a]]
        on_cut = (abs(ends - here) * ((ends > 0) != (here > 0))).max(axis=0)
        squares[a] = np.where(on_cut > 0, on_cut, (ends[1] - ends[0]) / present.sum(axis=0)) ** 2
    theta = here / (here - phi[nodes + (arm % 2 * 2 - 1) * b.strides[arm // 2]])
    return np.maximum(0.5 - np.maximum(theta, LEAST_ARM), 0) * squares[arm // 2] / squares.sum(axis=0)


def dual_cells(b: Block, nodes: Array, phi: Array, kind: Array, across: int, out: Array) -> None:
    place, gain = position(b, nodes), np.zeros(len(nodes))
    on_wall = ((place == b.column("low")) | (place == b.column("high"))) & (np.arange(b.dimension) != across)[:, None]
    for arm, a, way in arms(b):
        cut = np.flatnonzero(arm_is_cut(b, nodes, arm, kind) & (a != across))
        taken = _given_away(b, nodes[cut] + way * b.strides[a], arm ^ 1, across, phi)
        gain[cut] += (taken - _given_away(b, nodes[cut], arm, across, phi)) * (1 + on_wall[a, cut])
    out[...] = 0.5 ** on_wall.sum(axis=0) * (1 + gain) * (girth if across == 0 else mean_girth)(b, place[0])
