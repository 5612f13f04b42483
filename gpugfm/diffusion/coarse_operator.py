"""The symmetric, finite-volume operator that multigrid coarsens in place of the true one."""

import math

import numpy as np

from ..backends import Array, Block, ByPhase, Faces
from ..backends.items import Item, face_girth, mean_girth, position, put, widths
from ..levelset.interface import OUTSIDE
from ..linalg.levels import Level
from ..linalg.operator import Coarsening, CutRows, Operator
from .stencil_closure import StencilClosure


def coarse_operator(closure: StencilClosure, regulariser: float, operator: Operator, level: Level) -> Coarsening:
    """Fills the finest level. Inside, its unknown is u / partition, which is continuous across the interface."""
    block, interface, partition = closure.block, closure.interface, closure.mean_partition
    unit, changed = _fill_bulk(closure, regulariser, operator, level)
    block.each(_cut_faces, interface.cut.count, closure, unit, level)
    level.exchange_halos()
    level.updating_diagonal(changed)()  # which weights the residual that goes down to the coarse levels
    if partition != 1:
        block.each(_per_unknown, None, interface.kind, partition, level.diagonal)
    if not closure.ends_at_values:
        block.each(_weigh_cut_rows, len(operator.cut.nodes), operator.cut, unit, level.diagonal)
    return Coarsening(partition, changed)


def _cut_faces(b: Block, i: Item, closure: StencilClosure, unit: float, level: Level) -> None:
    node = closure.interface.cut.nodes[i]
    shares = widths(b, node)
    sink: Item = 0.0
    for arm, (cut, j) in enumerate(closure.interface.arms_of(i)):
        area = unit * math.prod(shares) / shares[arm // 2] * face_girth(b, arm, position(b, node)[0])
        conductance, to_given = closure.coarse_face(j, area, b.spacing[arm // 2])
        if arm % 2:
            put(level.faces[arm // 2], node, conductance, cut)
        if to_given is not None:
            sink = sink + np.where(cut, to_given, 0.0)
    if to_given is not None:
        level.mass[node] = level.mass[node] + sink


def _per_unknown(b: Block, node: Item, kind: Array, partition: float, diagonal: Array) -> None:
    diagonal[node] = diagonal[node] * np.where(kind[node] & OUTSIDE != 0, 1.0, 1 / partition)


def _weigh_cut_rows(b: Block, i: Item, cut: CutRows, unit: float, diagonal: Array) -> None:
    """By the diagonal alone, a cut row would count a smooth error too little.

    The row's own scale is right for that, but grows without bound as an arm shortens.
    """
    node = cut.nodes[i]
    volume = math.prod(widths(b, node)) * mean_girth(b, position(b, node)[0])
    diagonal[node] = np.clip(unit * cut.scale[i] * volume, diagonal[node], 2 * diagonal[node])


def _fill_bulk(closure: StencilClosure, regulariser: float, operator: Operator, level: Level) -> tuple[float, Array]:
    """As if no face were cut. Returns the factor of all entries, and the range filled."""
    block, interface, partition, fields = closure.block, closure.interface, closure.mean_partition, {}
    if isinstance(operator.mu, tuple) or isinstance(operator.mass, tuple):
        mu, mass, most_mu = operator.mu, [m + regulariser for m in operator.mass], max(operator.mu)
    else:
        mu, mass, most_mu = (1.0, 1.0), [1.0, 1.0], block.range_of(operator.mu)[1]
        fields = {"mu": operator.mu, "mass": operator.mass + regulariser if regulariser else operator.mass}
    unit = min(block.spacing) ** 2 / (most_mu or 1)  # keeps single precision in range, whatever the user's units
    unit /= block.spacing[0] if block.axisymmetric else 1
    mus, masses = (ByPhase(unit * (pair[0] * partition), unit * pair[1]) for pair in (mu, mass))
    # With the same constant coefficients, only the box in which the interface has moved needs new values.
    # Each region beyond that box holds a corner, which tells if it has changed sides.
    record = mus, masses, interface.corner_sides.sums.tolist()
    (same, before), level.made_for = level.made_for, (None, None) if fields else (record, interface.extent)
    changed = np.outer([-math.inf, math.inf], np.ones(block.dimension))
    if not fields and partition == 1 and same == record and np.isfinite([before, interface.extent]).all():
        changed = np.array([np.minimum(before[0], interface.extent[0]), np.maximum(before[1], interface.extent[1])])
    bulk = {"mus": mus, "masses": masses, "out": Faces(level.faces, level.mass)}
    block.subrange(changed).run("finest_faces", kind=interface.kind, **fields, **bulk, VARIED=bool(fields))
    return unit, changed
