import numpy as np

from ...base import Array
from ...block import Block
from ..common import CUT, OUTSIDE, arms, exists, minmod, position, second_difference, take


def _on_arms(table: Array, nodes: Array, kind: Array, row: Array, default: float) -> Array:
    return np.where(kind[nodes] & CUT > 0, take(table, row[nodes]), default)


def _slopes(b: Block, nodes: Array, theta: Array, on_interface: Array, f: Array) -> Array:
    slopes, place = [], position(b, nodes)
    for arm, a, way in arms(b):
        i, step = place[a], way * b.strides[a]
        bend = minmod(second_difference(b, a, i, nodes, f.take), second_difference(b, a, i + way, nodes + step, f.take))
        inner = (np.where(theta[arm] < 1, on_interface[arm], f[nodes + step]) - f[nodes]) / theta[arm] - theta[
            arm
        ] * bend / 2
        slopes.append(np.where(exists(b, a, i + way), inner, f[nodes] - f[nodes - step]) / b.spacing[a])
    return np.array(slopes)


def _shortest_arm(b: Block, theta: Array) -> Array:
    return (theta * np.repeat(b.column("spacing"), 2, axis=0)).min(axis=0)


def reinitialise(
    b: Block, count: int, nodes: Array, phi: Array, kind: Array, row: Array, theta: Array, cuts: int, out: Array
) -> None:
    sign, theta = np.where(kind[nodes] & OUTSIDE, 1, -1), _on_arms(theta, nodes, kind, row, 1)
    descent = np.maximum(-sign * _slopes(b, nodes, theta, 0 * theta, phi), 0).reshape(b.dimension, 2, count).max(axis=1)
    size = sign * phi[nodes]
    out[...] = sign * np.maximum(
        size - 0.9 / b.dimension * _shortest_arm(b, theta) * (np.linalg.norm(descent, axis=0) - 1), size / 2
    )


def upwind_pulls(
    b: Block, count: int, nodes: Array, phi: Array, kind: Array, row: Array, theta: Array, cuts: int, pulls: Array
) -> None:
    sign, theta = np.where(kind[nodes] & OUTSIDE, 1, -1), _on_arms(theta, nodes, kind, row, 1)
    place, strides = position(b, nodes), b.column("strides")
    down, up = (place > b.column("low")) * 1, (place < b.column("high")) * 1
    away = sign * (phi[nodes + up * strides] - phi[nodes - down * strides]) / ((down + up) * b.column("spacing"))
    speed = -away * np.where(away > 0, down, up) / np.maximum(np.linalg.norm(away, axis=0), 1e-2)
    pulls[...] = 0.4 * _shortest_arm(b, theta) * speed / b.column("spacing")


def extend(
    b: Block,
    count: int,
    nodes: Array,
    w: Array,
    pulls: Array,
    kind: Array,
    row: Array,
    theta: Array,
    on_interface: Array,
    cuts: int,
    out: Array,
) -> None:
    slopes = _slopes(b, nodes, _on_arms(theta, nodes, kind, row, 1), _on_arms(on_interface, nodes, kind, row, 0), w)
    upwind = np.where(pulls > 0, slopes[1::2], slopes[::2])
    out[...] = w[nodes] + (np.abs(pulls) * b.column("spacing") * upwind).sum(axis=0)
