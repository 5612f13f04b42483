import numpy as np

from ...block import Array, Block
from ..common import arm_is_cut, arms, clamp, exists, line_weights, position, take


def _parabola_root(behind: Array, here: Array, ahead: Array) -> Array:
    slope, square = (ahead - behind) / 2, (ahead - 2 * here + behind) / 2
    return 2 * here / (np.copysign(np.sqrt(np.maximum(slope**2 - 4 * square * here, 0)), here) - slope)


def _along(b: Block, a: int, at: Array, wanted: Array, x: Array, phi: Array, points: int, order: int) -> Array:
    start, weights = line_weights(b, a, wanted, x, points, order)
    first = at + (start - position(b, at)[a]) * b.strides[a]
    return np.asarray(sum(w * phi[first + k * b.strides[a]] for k, w in enumerate(weights)))


def _cubic_root(b: Block, a: int, way: int, at: Array, phi: Array) -> Array:
    i = position(b, at)[a]
    near, far, theta = np.zeros(len(at)), np.ones(len(at)), phi[at] / (phi[at] - phi[at + way * b.strides[a]])
    for _ in range(6):
        value, slope = (_along(b, a, at, i + min(way, 0) - 1, i + way * theta, phi, 4, order) for order in (0, 1))
        short = (value > 0) == (phi[at] > 0)
        near, far = np.where(short, theta, near), np.where(short, far, theta)
        newton = theta - value / (way * slope)
        theta = np.where((newton >= near - 1e-9) & (newton <= far + 1e-9), newton, (near + far) / 2)
    return theta


def fractions(
    b: Block, nodes: Array, phi: Array, kind: Array, theta: Array, gradient: Array, linear: int, cubic: bool
) -> None:
    theta[...], gradient[...], points = 1, 0, 4 if cubic else 2
    for arm, a, way in arms(b):
        cut = np.flatnonzero(arm_is_cut(b, nodes, arm, kind))
        at, step = nodes[cut], way * b.strides[a]
        i, here, ahead = position(b, at)[a], phi[at], phi[at + step]
        if linear:
            fraction = here / (here - ahead)
        elif cubic:
            fraction = _cubic_root(b, a, way, at, phi)
        else:
            from_wall = 1 - _parabola_root(take(phi, at + 2 * step), ahead, here)
            fraction = np.where(exists(b, a, i - way), _parabola_root(phi[at - step], here, ahead), from_wall)
        theta[arm, cut] = fraction = clamp(fraction, 1e-6, 1 - 1e-6)
        start, weights = line_weights(b, a, i + min(way, 0) - (points // 2 - 1), i + way * fraction, points)
        g = np.zeros((b.dimension, len(at)))
        for k, w in enumerate(weights):
            there = at + (start + k - i) * b.strides[a]
            for c, j in enumerate(position(b, there)):
                g[c] += w * _along(b, c, there, j - points // 2, j, phi, points + 1, 1) / b.spacing[c]
        secant, size = way * (ahead - here) / b.spacing[a], (g * g).sum(axis=0)
        g[a] = np.where((size < secant**2 / 4) | (g[a] * secant < 0) & (4 * g[a] ** 2 > size), secant, g[a])
        gradient[:, arm, cut] = g
