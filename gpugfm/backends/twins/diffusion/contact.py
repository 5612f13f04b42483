import numpy as np

from ...arguments import ClosureTables
from ...block import Array, Block
from ..common import OUTSIDE, all_exist, arm_is_cut, arms, cube, exists, position, take
from ..polynomial import fit_weight, monomials
from .closure import invert

RADIUS, LEAST_SUM, MOST_SPREAD = 2.6, 0.2, 8


def _fit(x: Array, usable: Array) -> Array:
    """Each column's weight in each coefficient of a quadratic that vanishes at x = 0."""
    m, weight = monomials(x, 2)[1:], fit_weight(x) * usable
    ridge = np.diag(np.where(np.arange(len(m)) < len(x), 1e-10, 1e-8))
    normal = np.einsum("rjm,sjm->rsm", m * weight, m) + ridge[:, :, None]
    return weight * np.einsum("rsm,sjm->rjm", invert(normal), m)


def _inward_slope(
    b: Block, x: Array, usable: Array, away: Array, nearest: int, a: int, length: Array
) -> tuple[Array, Array]:
    """x is each column's place relative to the crossing, in radii."""
    h, fit = b.column("spacing"), _fit(x, usable)
    c = np.einsum("am,ajm->jm", away / (h * RADIUS), fit[: b.dimension])
    rise = np.einsum("rm,rjm->jm", monomials(x[:, 0], 2)[1:], fit)
    total = c.sum(axis=0)
    sound = (total > LEAST_SUM * (np.abs(away) / h).sum(axis=0)) & (np.abs(c).sum(axis=0) < MOST_SPREAD * total)
    end = np.eye(len(c))[:, nearest, None]
    return np.where(sound, c, end / (h[a] * np.maximum(length * np.abs(away[a]), 0.01))), np.where(sound, rise, end)


def contact_closure(
    b: Block, nodes: Array, kind: Array, theta: Array, normal: Array, law: Array, sink: Array, tables: ClosureTables
) -> None:
    columns, weights, response, value_weight, rough = tables
    rough[...] = 0
    offsets = np.array([np.zeros(b.dimension, int)] + [o for o in cube(b, 3) if 0 < o @ o <= 9])
    steps, place = offsets @ b.strides, position(b, nodes)
    found = np.array([all_exist(b, place + offset[:, None]) for offset in offsets])
    columns[...] = found * steps[:, None]
    same = (take(kind, nodes + columns) ^ kind[nodes]) & OUTSIDE == 0
    weights[...], response[...], value_weight[...] = 0, 0, 0
    for k, a, out in arms(b):
        along = out * np.eye(b.dimension)[a]
        neighbour = int(np.flatnonzero((offsets == along).all(axis=1))[0])
        weights[k, neighbour] = found[neighbour]
        cut = np.flatnonzero(arm_is_cut(b, nodes, k, kind))
        (own, other, ratio, resistance), t = law[:, k, cut], theta[k, cut]
        x = (offsets.T[:, :, None] - along[:, None, None] * t) / RADIUS
        away = np.where(kind[nodes[cut]] & OUTSIDE, 1, -1) * normal[:, k, cut]
        near, rise = _inward_slope(b, x, (found & same)[:, cut], away, 0, a, t)
        robin, alone, other = np.where(other < 0, resistance, 0), other < 0, np.maximum(other, 0)
        near, far = own * near, other * _inward_slope(b, x, (found & ~same)[:, cut], -away, neighbour, a, 1 - t)[0]
        conductance = far.sum(axis=0)
        series = 1 + conductance * resistance
        robin = robin if sink is None else sink[k, cut] * (1 + series) / 2
        unit = rise.sum(axis=0) / (near.sum(axis=0) * series + conductance * ratio + robin)
        weights[k][:, cut] = unit * (series * near + far) - rise
        weights[k, 0, cut] = unit * (conductance * (1 - ratio) - robin)
        response[k, k, cut], value_weight[k, cut] = (
            unit * np.where(alone, 1, -(1 + series) / 2),
            2 * conductance / (1 + series),
        )

        insulating, ahead = cut[own == 0], along[:, None] * t[own == 0] / RADIUS
        x = np.broadcast_to(offsets.T[:, :, None] / RADIUS, (b.dimension, len(offsets), len(insulating)))
        rise = np.einsum("rm,rjm->jm", monomials(ahead, 2)[1:], _fit(x, (found & same)[:, insulating]))
        weights[k][:, insulating] = np.where(np.abs(rise).sum(axis=0) < MOST_SPREAD, rise, 0)
        response[k, k, insulating] = value_weight[k, insulating] = 0
    for k, a, out in arms(b):
        wall = np.flatnonzero(~exists(b, a, place[a] + out))
        own, coefficient = law[:2, k, wall]
        mirror = np.where(coefficient < 0, -1, 1)
        weights[k][:, wall] = mirror * weights[k ^ 1][:, wall]
        response[k, k ^ 1, wall] = mirror * response[k ^ 1, k ^ 1, wall]
        response[k, k, wall] = np.where((coefficient >= 0) & (own > 0), 2 * theta[k ^ 1, wall] * b.spacing[a] / own, 0)
        weights[k, 0, wall] -= coefficient * response[k, k, wall]
