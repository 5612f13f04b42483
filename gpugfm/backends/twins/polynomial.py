import itertools

import numpy as np

from ..block import Array


def monomials(x: Array, degree: int) -> Array:
    """By degree, and within one by the highest axis first."""
    groups = (itertools.combinations_with_replacement(range(len(x)), n) for n in range(degree + 1))
    powers = [axes for group in groups for axes in sorted(group, key=lambda axes: axes[::-1])]
    return np.array([x[list(axes)].prod(axis=0) for axes in powers])


def fit_weight(x: Array) -> Array:
    return np.maximum(1 - (x * x).sum(axis=0), 0) ** 4
