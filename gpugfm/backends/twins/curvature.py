import numpy as np

from ..base import Array
from ..block import Block
from .closest import derivatives, inverse_length
from .common import Stencil, clamp


def curvature(b: Block, count: int, points: Array, phi: Array, anisotropy: float, cosine: float, sine: float, out: Array) -> None:
    d = b.dimension
    gradient, hessian = derivatives(Stencil(b, points, 6), phi)
    inverse = inverse_length(gradient)
    crystal = np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])[:d, :d]
    along = crystal @ (gradient * inverse)
    tangents = crystal[:, :, None] - along[:, None] * gradient * inverse
    bends = np.einsum("eam,acm,ecm->em", tangents, hessian, tangents) * inverse
    stiffness = 1 - 3 * anisotropy - 12 * anisotropy * (along**4).sum(axis=0) + 48 * anisotropy * along**2
    out[...] = clamp((stiffness * bends).sum(axis=0), (1 - d) / max(b.spacing), (d - 1) / max(b.spacing))
