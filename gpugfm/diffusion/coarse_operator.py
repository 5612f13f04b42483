"""The symmetric, finite-volume operator that multigrid coarsens in place of the true one."""

import math

import numpy as np

from ..backends import Array, ByPhase, Faces
from ..levelset.interface import OUTSIDE
from ..levelset.quadrature import node_weights
from ..linalg.levels import Level
from ..linalg.operator import Coarsening, Operator
from .closure import StencilClosure


def coarse_operator(closure: StencilClosure, regulariser: float, operator: Operator, level: Level) -> Coarsening:
    """Fills the finest level. Inside, its unknown is u / partition, which is continuous across the interface."""
    block, interface, xp, partition = closure.block, closure.interface, closure.xp, closure.mean_partition
    crossings, axes = interface.crossings, range(block.dimension)
    unit, diffusivity, changed = _fill_bulk(closure, regulariser, operator, level)

    position = block.position(crossings.node)
    on_wall = crossings.along_axis((position == block.column("low")) | (position == block.column("high")))
    area = node_weights(block, crossings.node, axes) / math.prod(block.spacing) * (1 + on_wall)
    conductance, to_given = closure.coarse_operator(unit * area, crossings.along_axis(block.column("spacing")))
    up = xp.flatnonzero(crossings.direction > 0)
    level.faces[crossings.axis[up], crossings.node[up]] = conductance[up].astype(level.dtype)
    if to_given is not None:
        level.mass[interface.cut.nodes] += interface.per_node(to_given).astype(level.dtype)
    level.exchange_halos()

    level.update_diagonal(changed)  # which weights the residual that goes down to the coarse levels
    if partition != 1:
        level.diagonal /= xp.where(interface.kind & OUTSIDE, 1.0, partition).astype(level.dtype)
    if to_given is None:
        # By the diagonal alone, a cut row would count a smooth error too little. The row's own scale is
        # right for that, but grows without bound as an arm shortens.
        nodes, diagonal = operator.cut.nodes, level.diagonal[operator.cut.nodes]
        scale = unit * operator.cut.scale * node_weights(block, nodes, axes) / math.prod(block.spacing)
        level.diagonal[nodes] = xp.clip(scale, diagonal, 2 * diagonal).astype(level.dtype)
    return Coarsening(diffusivity, partition, changed)


def _fill_bulk(
    closure: StencilClosure, regulariser: float, operator: Operator, level: Level
) -> tuple[float, float, Array]:
    """As if no face were cut. Returns the factor of all entries, the greatest mu / mass, and the range filled."""
    block, interface, partition, fields = closure.block, closure.interface, closure.mean_partition, {}
    if isinstance(operator.mu, tuple) or isinstance(operator.mass, tuple):
        mu, mass, most_mu = operator.mu, [m + regulariser for m in operator.mass], max(operator.mu)
        diffusivity = max(a / b if b else math.inf for a, b in zip(operator.mu, operator.mass, strict=True))
    else:
        mu, mass, most_mu = (1.0, 1.0), [1.0, 1.0], block.extremes(block.view(operator.mu))[1]
        diffusivity = block.extremes(block.view(operator.mu) / block.view(operator.mass))[1]
        fields = {"mu": operator.mu, "mass": operator.mass + regulariser if regulariser else operator.mass}
    unit = min(block.spacing) ** 2 / (most_mu or 1)  # keeps single precision in range, whatever the user's units
    mus, masses = (ByPhase(unit * (pair[0] * partition), unit * pair[1]) for pair in (mu, mass))
    # With the same constant coefficients, only the box in which the interface has moved needs new values.
    # Each region beyond that box holds a corner, which tells if it has changed sides.
    corners = block.nodes([slice(b, e, e - b - 1) for b, e in zip(block.begin, block.end, strict=True)])
    record = mus, masses, block.allreduce(interface.kind[corners] & OUTSIDE).tolist()
    (same, before), level.made_for = level.made_for, (None, None) if fields else (record, interface.extent)
    changed = np.outer([-math.inf, math.inf], np.ones(block.dimension))
    if not fields and partition == 1 and same == record and np.isfinite([before, interface.extent]).all():
        changed = np.array([np.minimum(before[0], interface.extent[0]), np.maximum(before[1], interface.extent[1])])
    bulk = {"mus": mus, "masses": masses, "out": Faces(level.faces, level.mass)}
    block.subrange(changed).run("finest_faces", kind=interface.kind, **fields, **bulk, VARIED=bool(fields))
    return unit, diffusivity, changed
