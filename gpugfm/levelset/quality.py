"""Whether the level set needs rebuilding. Each survey may be started early, so that its sums cost no wait."""

import math

import numpy as np

from ..backends import Array, Block, Totals
from ..backends.items import Item, Reduced, dot, position
from .interface import Crossings, Interface

# By trial: how far |grad phi| may stray from 1, and the share of the interface on which phi may be poorly resolved.
MOST_DRIFT = MOST_DEGRADED = 0.05
FLAT = 1e-3  # of the typical |grad phi|


def _drift(b: Block, j: Item, crossings: Crossings, phi: Array) -> Reduced:
    # Beside a wall, the second difference is that of the next node within.
    places = zip(position(b, crossings.node[j]), b.low, b.high, strict=True)
    node, drift = (
        dot([np.clip(x, low + 1, high - 1) for x, low, high in places], b.strides),
        np.log(crossings.grad_phi_norm[j]),
    )
    curvature = sum(
        (phi[node - s] - 2 * phi[node] + phi[node + s]) / (h * h) for s, h in zip(b.strides, b.spacing, strict=True)
    )
    return [1.0, abs(drift), drift, curvature * curvature], []


def survey_drift(interface: Interface) -> Totals:
    if "drift" not in interface.derived:
        crossings = interface.crossings
        interface.derived["drift"] = interface.block.reduce(_drift, len(crossings.node), crossings, interface.phi)
    return interface.derived["drift"]


def has_drifted(interface: Interface) -> bool:
    """Whether phi is no longer a distance.

    A node moves with its foot point, but does not turn with the normal, so phi steepens steadily where the
    interface turns. Holding that to the square of the curvature per cell keeps phi's error in the band of
    third order, and stays well above the fourth-order error of the measured gradient.
    """
    block, sums = interface.block, survey_drift(interface).sums
    size, mean, squared_curvature = sums[1:] / (sums[0] or 1)
    least = 2 / max(axis.nodes for axis in block.axes)  # the curvature of a circle that fills the box
    return bool(
        size > MOST_DRIFT
        or math.sqrt(max(mean, 0.0)) / 2 > max(least, max(block.spacing) * math.sqrt(squared_curvature))
    )


def _probes(b: Block, j: Item, crossings: Crossings, length: float, out: Array) -> None:
    for side, way in enumerate((length, -length)):
        for a, h in enumerate(b.spacing):
            out[a, side, j] = crossings.points[a, j] + way * crossings.normal[a, j] / h


def _degraded(
    b: Block, j: Item, crossings: Crossings, length: float, points: Array, phi: Array, flat: float
) -> Reduced:
    rises, slope = [], crossings.grad_phi_norm[j]
    for side, way in enumerate((length, -length)):
        within = math.prod(
            (points[a, side, j] >= b.low[a]) & (points[a, side, j] <= b.high[a]) for a in range(b.dimension)
        )
        rises.append(np.where(within, phi[side, j] / (way * slope), 1.0))
    least, most = np.minimum(*rises), np.maximum(*rises)
    return [1.0, ((most < 0.5) & (least > 0.2)) | (least > 3) | (slope < flat), np.log(slope)], [-slope]


def survey_degradation(interface: Interface, flat: float = 0.0) -> Totals:
    if flat or "degradation" not in interface.derived:
        block, crossings = interface.block, interface.crossings
        count, length = len(crossings.node), 3 * min(block.spacing)
        points = interface.xp.empty((block.dimension, 2, count))
        block.each(_probes, count, crossings, length, points)
        phi = block.interpolate(interface.phi, points.reshape(block.dimension, 2 * count), 2).reshape(2, count)
        interface.derived["degradation"] = block.reduce(_degraded, count, crossings, length, points, phi, flat)
    return interface.derived["degradation"]


def is_degraded(interface: Interface) -> bool:
    """Whether phi is poorly resolved on a fair part of the interface.

    Three cells out, it then rises far less (a step) or far more (a flat spot) on both sides than its
    slope promises. A thin filament fails on one side only, and reinitialising would erode it.
    """
    survey = survey_degradation(interface)
    flat = FLAT * math.exp(survey.sums[2] / (survey.sums[0] or 1))
    count, degraded, _ = (survey_degradation(interface, flat) if -survey.maxima[0] < flat else survey).sums
    return bool(degraded > MOST_DEGRADED * count)
