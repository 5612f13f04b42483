import numpy as np

from ...base import Array
from ...block import Block


def _wavefronts(rows: Array, level: Array) -> list[Array]:
    """The rows in groups of equal level, lowest first."""
    rows = rows[np.argsort(level[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(level[rows])) + 1)


def _entries(first: Array, stop: Array) -> tuple[Array, Array]:
    """Ranges of unequal length as a padded table, and which of its places are real."""
    table = first[:, None] + np.arange((stop - first).max(initial=0))
    return np.minimum(table, stop[:, None] - 1), table < stop[:, None]


def ilu_factor(
    b: Block, count: int, all_rows: Array, starts: Array, columns: Array, diagonal: Array, level: Array, values: Array
) -> None:
    for front in _wavefronts(all_rows, level):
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


def ilu_solve(
    b: Block,
    count: int,
    all_rows: Array,
    starts: Array,
    columns: Array,
    diagonal: Array,
    level: Array,
    values: Array,
    x: Array,
    upper: int,
) -> None:
    for rows in _wavefronts(all_rows, level)[:: -1 if upper else 1]:
        entries, real = (
            _entries(diagonal[rows] + 1, starts[rows + 1]) if upper else _entries(starts[rows], diagonal[rows])
        )
        real &= np.sign(level[columns[entries]] - level[rows, None]) == (1 if upper else -1)
        x[rows] -= (real * values[entries] * x[columns[entries]]).sum(axis=1)
        if upper:
            x[rows] /= values[diagonal[rows]]
