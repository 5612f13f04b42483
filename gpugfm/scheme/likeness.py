"""The symmetric operator that multigrid coarsens in place of the true one."""

import math

import numpy as np

from ..levelset.interface import OUTSIDE
from ..levelset.quadrature import node_weights
from ..linalg.multigrid import Multigrid
from ..linalg.operator import Operator
from .closure import Closure


def update_multigrid(multigrid: Multigrid, operator: Operator, closure: Closure, regulariser: float) -> None:
    """Fills the finest level with the symmetric, finite-volume likeness of the matrix.

    Inside, its unknown is u / partition, which is continuous across the interface.
    """
    domain = closure.domain
    block, interface, xp, level = domain.block, domain.interface, domain.xp, multigrid.finest
    crossings, melting = interface.crossings, domain.statement.melting
    partition = (
        1.0 if melting else domain.statement["interface.partition"].constant or interface.mean(closure.partition, 1.0)
    )
    if operator.uniform:
        most_mu = max(operator.mu)
        reach = max(mu / mass if mass else math.inf for mu, mass in zip(operator.mu, operator.mass, strict=True))
        fields, mu, mass = (None, None), operator.mu, tuple(m + regulariser for m in operator.mass)
    else:
        most_mu = block.extremes(block.view(operator.mu))[1]
        reach = block.extremes(block.view(operator.mu) / block.view(operator.mass))[1]
        fields = (operator.mu, operator.mass + regulariser if regulariser else operator.mass)
        mu = mass = (1.0, 1.0)
    unit = min(block.spacing) ** 2 / most_mu  # keeps single precision in range, whatever the user's units
    factors = [unit * factor for pair in (mu, mass) for factor in (pair[0] * partition, pair[1])]
    # With the same constant coefficients, only the box in which the interface has moved needs new values.
    # Each region beyond that box holds a corner, which tells if it has changed sides.
    corners = block.nodes([slice(b, e, e - b - 1) for b, e in zip(block.begin, block.end, strict=True)])
    record = factors, block.allreduce(interface.kind[corners] & OUTSIDE).tolist()
    (same, before), multigrid.made_for = multigrid.made_for, (None, None)
    changed = np.outer([-math.inf, math.inf], np.ones(block.dimension))
    if operator.uniform and partition == 1 and same == record and np.isfinite([before, interface.extent]).all():
        changed = np.array([np.minimum(before[0], interface.extent[0]), np.maximum(before[1], interface.extent[1])])
    block.subrange(changed).run(
        "finest_faces", interface.kind, *fields, *factors, level.faces, level.mass, VARIED=not operator.uniform
    )

    h, theta = crossings.along_axis(block.column("spacing")), crossings.theta
    own = closure.mu_own * xp.where(crossings.outside, 1.0, partition)
    other = closure.mu_other * xp.where(crossings.outside, partition, 1.0)
    on_wall = crossings.along_axis(
        (block.position(crossings.node) == block.column("low"))
        | (block.position(crossings.node) == block.column("high"))
    )
    area = node_weights(block, crossings.node, range(block.dimension)) / math.prod(block.spacing) * (1 + on_wall)
    if melting:  # each side ends at the front, as at a Dirichlet wall
        sink = xp.zeros(interface.theta.shape)
        sink.ravel()[crossings.entry] = unit * area * own / (theta * h * h)
        level.mass[interface.cut.nodes] += sink.sum(axis=0).astype(level.dtype)
        conductance = xp.zeros(len(theta))
    else:  # the two sides and the contact, in series; a staircase of faces overstates the contact's area
        contact = closure.resistance * abs(crossings.normal).sum(axis=0) / h
        conductance = unit * area / (h * h * (theta / own + (1 - theta) / other + contact))
    up = xp.flatnonzero(crossings.way > 0)
    level.faces[crossings.axis[up], crossings.node[up]] = conductance[up].astype(level.dtype)
    multigrid.update(operator, reach, partition, changed)
    multigrid.made_for = (record, interface.extent) if operator.uniform else (None, None)
    if partition != 1:  # the restricted residual is in terms of u / partition too
        level.diagonal /= xp.where(interface.kind & OUTSIDE, 1.0, partition).astype(level.dtype)
    if not melting:
        # The diagonal weights the residual for the coarse levels. By it alone, a cut row would count a smooth
        # error too little. The row's own scale is right for that, but grows without bound as an arm shortens.
        nodes, diagonal = operator.cut.nodes, level.diagonal[operator.cut.nodes]
        scale = (
            unit * operator.cut.scale * node_weights(block, nodes, range(block.dimension)) / math.prod(block.spacing)
        )
        level.diagonal[nodes] = xp.clip(scale, diagonal, 2 * diagonal).astype(level.dtype)
