import numpy as np

from ...arguments import ByPhase
from ...block import Array, Block
from ...items import face_girth
from ..common import OUTSIDE, exists, position, take

LEAST_WIDTH = 0.01


def network_faces(
    b: Block, phi: Array, kind: Array, mu: Array, factor: ByPhase, excess: ByPhase, boxes: int, faces: Array
) -> None:
    i = b.nodes()
    place, side = position(b, i), kind[i] & OUTSIDE
    width = np.where((place == b.column("low")) | (place == b.column("high")), 0.5, 1.0)
    share, way = np.array(excess)[side], 1 - 2 * side
    for a, (stride, h) in enumerate(zip(b.strides, b.spacing, strict=True)):
        j, gain, total = i + stride, np.zeros(len(i)), np.zeros(len(i))
        depth = -way * (phi[i] + phi[j])
        for c in set(range(b.dimension)) - {a}:
            slope, layers = np.zeros(len(i)), np.zeros(len(i))
            for step in (-1, 1):
                ends = np.array([i, j]) + step * b.strides[c]
                rise = np.where(exists(b, c, place[c] + step), way * take(phi, ends).sum(axis=0) + depth, 0)
                others = (take(kind, ends) & OUTSIDE != side).sum(axis=0)
                layer = np.minimum(depth / rise - 0.5, 1) * np.where(others == 2, 1, share)
                slope, layers = np.maximum(slope, rise), layers + np.where((others > boxes) & (rise > 0), layer, 0)
            gain, total = gain + slope**2 * layers / width[c], total + slope**2
        area = width.prod(axis=0) / width[a] * np.maximum(1 + share * np.where(total > 0, gain / total, 0), LEAST_WIDTH)
        area *= face_girth(b, 2 * a + 1, place[0])
        whole = (place[a] < b.high[a]) & (kind[j] & OUTSIDE == side)
        faces[a, i] = np.where(whole, area * np.array(factor)[side] * (mu[i] + mu[j]) / (2 * h * h), 0)
