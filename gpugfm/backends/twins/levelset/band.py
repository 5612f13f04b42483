import numpy as np

from ...block import Array, Block
from ..common import BAND, CUT, NEAR, OUTSIDE, arms, exists, line, shifted

KEY_FAR, REACH = 1 << 28, 9


def snap(b: Block, tiny: float, phi: Array) -> None:
    b.view(phi)[np.abs(b.view(phi)) < tiny] = -tiny


def classify(b: Block, phi: Array, kind: Array) -> None:
    side = phi > 0
    cut = np.zeros(b.extent, dtype=bool)
    for _, a, way in arms(b):
        cut |= exists(b, a, line(b, a) + way) & (shifted(b, side, a, way) != b.view(side))
    b.view(kind)[...] = b.view(side) * OUTSIDE + cut * CUT


def find_nearest(b: Block, key: Array, out: Array, axis: int) -> None:
    lines = b.grid_of(key)[(*b.window[:axis], slice(None), *b.window[axis + 1 :])]
    best, i = np.full(b.extent, KEY_FAR, dtype=np.int32), line(b, axis)
    for k in range(-REACH, REACH + 1):
        other = lines.take(i.ravel() + k, axis=axis, mode="clip") + (k * k << 15) + k * (1 << 5 * axis)
        np.minimum(best, other, out=best, where=exists(b, axis, i + k))
    b.view(out)[...] = best


def mark_band(b: Block, key: Array, near_squared: int, kind: Array) -> None:
    squared = b.view(key) >> 15
    b.view(kind)[...] |= ((squared <= near_squared) * NEAR + (squared <= REACH**2) * BAND).astype(np.int32)
