import numpy as np

from ..base import Array
from ..block import Block
from .common import BAND, NEAR, Stencil, clamp, confine, eno, minmod, position


def _by_wall(b: Block, points: Array, phi: Array, kind: Array, use_eno: bool) -> Array:
    cell = Stencil(b, points, 2)
    near = kind[cell.corner] & NEAR > 0
    if use_eno:
        value = eno(cell, phi)
    else:
        value = Stencil(b, points, 4)(phi)
        value = np.where(near, value, clamp(value, *cell.range(phi.take)))
    for a in (a for a in range(b.dimension) if not b.period[a]):
        beyond = points[a] - clamp(points[a], b.low[a], b.high[a])
        out = np.flatnonzero(beyond)
        within, layers, far = points[:, out], [], np.abs(beyond[out])
        for k in range(4):
            within[a] = np.where(beyond[out] < 0, b.low[a] + k, b.high[a] - k)
            layers.append(Stencil(b, within, 2)(phi))
        rise = far * (layers[0] - layers[1] + (far + 1) / 2 * minmod(*np.diff(layers, 2, axis=0)))
        value[out] += np.where(near[out] | (rise * value[out] > 0), rise, 0.0)
    return value


def _is_central(b: Block, points: Array, width: int) -> Array:
    margin = width // 2 - 1
    return ((points + 1e-9 >= b.column("low") + margin) & (points + 1e-9 < b.column("high") - margin)).all(axis=0)


def _level_at(b: Block, points: Array, phi: Array, kind: Array) -> Array:
    points = np.where(b.column("period") > 0, confine(b, points), points)
    cubic = Stencil(b, points, 4)
    value, corner = cubic(phi), phi[cubic.corner]
    wide = (kind[cubic.corner] & BAND > 0) & _is_central(b, points, 8)
    value[wide] = Stencil(b, points[:, wide], 8)(phi)
    value = np.where((kind[cubic.corner] & NEAR == 0) & (value * corner < corner**2 / 8), corner / 8, value)
    rest = ~_is_central(b, points, 4)
    value[rest] = _by_wall(b, points[:, rest], phi, kind, use_eno=False)
    return value


def carry_level_set(b: Block, shift: Array, phi: Array, kind: Array, tiny: float, out: Array) -> None:
    nodes = b.nodes()
    value = _level_at(b, position(b, nodes) + shift[:, nodes], phi, kind)
    out[nodes] = np.where(np.abs(value) < tiny, -tiny, value)


def carry_band(
    b: Block, count: int, nodes: Array, shift: Array, phi: Array, kind: Array, out: Array, cubic: bool
) -> None:
    points = position(b, nodes) + shift
    out[...] = _level_at(b, points, phi, kind) if cubic else _by_wall(b, points, phi, kind, use_eno=True)
