import numpy as np

from ...arguments import IluFactors
from ...block import Array, Block


def _wavefronts(rows: Array, level: Array) -> list[Array]:
    """The rows in groups of equal level, lowest first."""
    rows = rows[np.argsort(level[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(level[rows])) + 1)


def _entries(first: Array, stop: Array) -> tuple[Array, Array]:
    """Ranges of unequal length as a padded table, and which of its places are real."""
    table = first[:, None] + np.arange((stop - first).max(initial=0))
    return np.minimum(table, stop[:, None] - 1), table < stop[:, None]


def ilu_factor(b: Block, rows: Array, factors: IluFactors) -> None:
    starts, columns, diagonal, level, values = factors
    for front in _wavefronts(rows, level):
        for k in range(int((diagonal[front] - starts[front]).max())):
            rows = front[starts[front] + k < diagonal[front]]
            rows = rows[level[columns[starts[rows] + k]] < level[rows]]
            entry = starts[rows] + k
            pivot = columns[entry]
            values[entry] /= values[diagonal[pivot]]
            theirs, real = _entries(diagonal[pivot] + 1, starts[pivot + 1])
            mine, also_real = _entries(entry + 1, starts[rows + 1])
            real &= level[columns[theirs]] > level[pivot, None]
            match = (columns[mine][:, :, None] == columns[theirs][:, None]) & also_real[:, :, None] & real[:, None]
            row, i, j = np.nonzero(match)
            values[mine[row, i]] -= values[entry[row]] * values[theirs[row, j]]


def ilu_solve(b: Block, rows: Array, factors: IluFactors, x: Array, upper: int) -> None:
    starts, columns, diagonal, level, values = factors
    fronts = _wavefronts(rows, level)
    for rows in fronts[:: -1 if upper else 1]:
        first, stop = (diagonal[rows] + 1, starts[rows + 1]) if upper else (starts[rows], diagonal[rows])
        entries, real = _entries(first, stop)
        real &= np.sign(level[columns[entries]] - level[rows, None]) == (1 if upper else -1)
        x[rows] -= (real * values[entries] * x[columns[entries]]).sum(axis=1)
        if upper:
            x[rows] /= values[diagonal[rows]]
