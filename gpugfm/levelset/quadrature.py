"""Integrals over the interface and the phases, as sums over nodes and crossings.

Grid lines along an axis sample the interface well except where they graze it. A smooth partition
of unity in the normal gives each axis the part that it samples well.
"""

from collections.abc import Sequence
from typing import Any

from ..backends import Array, Block
from ..parallel.decomposition import Axis
from .interface import Interface

SHORT_ARM = 0.05  # cells: a slope from a shorter arm would magnify the error of its interface value over 20 times
LEAST_FACING = 0.02  # keeps a grazed edge's resistance finite


def _shares(block: Block, normal: Array, axes: Sequence[int]) -> Array:
    """Each axis's part of the partition of unity, among `axes`."""
    powers = (normal * block.column("spacing") / max(block.spacing)) ** 6
    return powers / (sum(powers[a] for a in axes) + 1e-300)


def node_weights(block: Block, nodes: Array, axes: Sequence[int]) -> Array:
    """The trapezoid rule's weights over these axes."""
    position, weights = block.position(nodes), block.xp.ones(len(nodes))
    for a in axes:
        on_wall = (position[a] == block.low[a]) | (position[a] == block.high[a])
        weights *= block.spacing[a] * block.xp.where(on_wall, 0.5, 1.0)
    return weights


def _plain_trapezoid(values: Array, axes: Sequence[Axis]) -> Array:
    for axis in axes:
        ends = [values[-end] for end in (0, 1) if axis.is_wall(end)]
        values = (values.sum(axis=0) - sum(ends) / 2) * axis.spacing
    return values


def trapezoid(values: Array, phi: Array, axes: Sequence[Axis]) -> Array:
    """This rank's part of an integral over a box or a wall, with Gregory's correction at smooth ends."""
    total = _plain_trapezoid(values, axes)
    for a, axis in enumerate(axes):
        for end in (end for end in (0, 1) if axis.is_wall(end)):
            layers: list[Any] = [(*[slice(None)] * a, -1 - k if end else k) for k in range(3)]
            first, second, third = (values[layer] for layer in layers)
            outside = [phi[layer] > 0 for layer in layers]
            correction = (4 * second - 3 * first - third) * ((outside[0] == outside[1]) & (outside[1] == outside[2]))
            total = total + axis.spacing / 24 * _plain_trapezoid(correction, [*axes[:a], *axes[a + 1 :]])
    return total


def line_weights(interface: Interface, axes: Sequence[int]) -> Any:
    """For each crossing, the measure across its grid line; 0 if the line is along none of the axes."""
    block, crossings = interface.block, interface.crossings
    across = (node_weights(block, crossings.node, [c for c in axes if c != a]) * (crossings.axis == a) for a in axes)
    return sum(across)


def facing(interface: Interface) -> Array:
    """In finite volumes, the interface's area on a cut edge over the edge's own face: the partition is then n_a^2."""
    along = abs(interface.crossings.along_axis(interface.crossings.normal))
    return interface.xp.maximum(along, 1.0 if interface.boxes else LEAST_FACING)


def area_weights(interface: Interface) -> Array:
    """The weights of the crossings of either one side in an integral over the interface."""
    block, crossings, axes = interface.block, interface.crossings, range(interface.block.dimension)
    if not interface.resolved:
        return line_weights(interface, axes) * facing(interface)
    share = crossings.along_axis(_shares(block, crossings.normal, axes))
    return line_weights(interface, axes) * share / (abs(crossings.along_axis(crossings.normal)) + 1e-300)


def cut_corrections(interface: Interface, axes: Sequence[int], slopes: Array | float = 0.0) -> tuple[Array, Array]:
    """What a side's trapezoid sum lacks, as weights of each crossing's value and of its node's.

    Along a line that leaves the side theta cells after its last node, Euler-Maclaurin adds
    h (theta - 1/2) g - h^2 (theta^2 - theta + 1/6) g' / 2, where g is the integrand times the axis's share.
    """
    block, crossings, xp = interface.block, interface.crossings, interface.xp
    theta, share = crossings.theta, crossings.along_axis(_shares(block, crossings.normal, axes))
    measure = line_weights(interface, axes) * crossings.along_axis(block.column("spacing"))
    bernoulli = (theta * theta - theta + 1 / 6) / 2
    # The slope of the integrand comes from the arm, and fades out on an arm too short to give one.
    slope = bernoulli * share / xp.maximum(theta, SHORT_ARM)
    return measure * ((theta - 0.5) * share - bernoulli * slopes - slope), measure * slope


def volume_corrections(interface: Interface) -> tuple[Array, Array]:
    block, crossings, xp = interface.block, interface.crossings, interface.xp
    axes, count = range(block.dimension), len(crossings.node)
    step = (xp.arange(block.dimension)[:, None] == crossings.axis) * (0.25 * crossings.direction)
    shares, gradient = [], xp.empty((block.dimension, count))
    for points in (crossings.points - step, crossings.points + step):
        block.interpolate(interface.phi, points, 4, gradient)
        shares.append(crossings.along_axis(_shares(block, gradient / crossings.grad_phi_norm, axes)))
    return cut_corrections(interface, axes, xp.clip((shares[1] - shares[0]) / 0.5, -1.0, 1.0))
