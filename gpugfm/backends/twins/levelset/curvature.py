import numpy as np

from ...base import Array
from ...block import Axis, Block
from ..common import Stencil, clamp, confine
from .closest import derivatives, inverse_length


def curvature(
    b: Block, count: int, points: Array, phi: Array, anisotropy: float, cosine: float, sine: float, out: Array
) -> None:
    d = b.dimension
    # A block three nodes wider, on which phi is mirrored in the walls.
    wider = Block(
        b.backend,
        b.comm,
        [
            Axis(high - low + 7, 0, high - low + 7, False, 0.0, h)
            for low, high, h in zip(b.low, b.high, b.spacing, strict=True)
        ],
    )
    mirrored = wider.zeros()
    wider.view(mirrored)[...] = np.pad(
        b.grid_of(phi)[tuple(slice(low, high + 1) for low, high in zip(b.low, b.high, strict=True))], 3, mode="reflect"
    )
    gradient, hessian = derivatives(Stencil(wider, confine(b, points) - b.column("low") + 4, 6), mirrored)
    inverse = inverse_length(gradient)
    crystal = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])[:d, :d]
    along = crystal @ (gradient * inverse)
    tangents = crystal[:, :, None] - along[:, None] * gradient * inverse
    bends = np.einsum("eam,acm,ecm->em", tangents, hessian, tangents) * inverse
    stiffness = 1 - 3 * anisotropy - 12 * anisotropy * (along**4).sum(axis=0) + 48 * anisotropy * along**2
    out[...] = clamp((stiffness * bends).sum(axis=0), (1 - d) / max(b.spacing), (d - 1) / max(b.spacing))
