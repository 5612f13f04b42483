import itertools

import numpy as np

from ...block import Array, Block
from ..common import OUTSIDE, arm_is_cut, arms, exists, minmod, position, take

SMOOTH, SLOPE = {2: 1, 3: 0.7}, {2: 0.8, 3: 0.2}


def limit_values(
    b: Block,
    nodes: Array,
    u: Array,
    kind: Array,
    theta: Array,
    ratio: Array | None,
    offsets: Array,
    resolved: Array | None,
    values: Array,
    out: Array,
) -> None:
    place, here, unit = position(b, nodes), u[nodes], np.eye(b.dimension, dtype=int)

    def look(offset: Array) -> tuple[Array, Array, Array]:
        """Whether a node is there, whether it is on this side, and its u."""
        there = np.all([exists(b, a, place[a] + steps) for a, steps in enumerate(offset)], axis=0)
        at = nodes + int(np.dot(offset, b.strides))
        return there, there & ((take(kind, at) ^ kind[nodes]) & OUTSIDE == 0), take(u, at)

    cube = [look(np.array(offset)) for offset in itertools.product((-1, 0, 1), repeat=b.dimension)]
    about = [np.where(own, value, here) for _, own, value in cube]
    for k, a, way in arms(b):
        value, arm = values[k], way * unit[a]
        if ratio is not None:
            star = [look(end * arm + side * one) for end in (0, 1) for side in (-1, 1) for one in unit]
            seen = [np.where(there, np.where(own, found, found / ratio), here) for there, own, found in star]
            slack = 2 * np.abs(offsets[k])
            held = np.clip(value, np.min([here, *seen], axis=0) - slack, np.max([here, *seen], axis=0) + slack)
            value = np.where((value - here) * (value - look(arm)[2] / ratio) > 0, held, value)
        if resolved is not None:
            _, own, second = look(-2 * arm)
            spread, rise = np.ptp([*about, np.where(own & look(-arm)[1], second, here)], axis=0), value - here
            through = minmod(rise / theta[k], (here - values[k ^ 1]) / theta[k ^ 1])
            spread = np.maximum(spread, np.abs(through) * (theta[k ^ 1] < 1))
            smooth = 2 - np.abs(rise) / (SMOOTH[b.dimension] * spread + 1e-300)
            room = SLOPE[b.dimension] * theta[k] * spread
            value = value - (1 - np.clip(smooth, resolved, 1)) * (rise - np.clip(rise, -room, room))
        out[k] = np.where(arm_is_cut(b, nodes, k, kind), value, values[k])
