from ...base import Array
from ...block import Block


def impose_wall(
    b: Block, count: int, nodes: Array, values: Array, last: int, leaves: Array, carried: Array, guess: Array
) -> None:
    if leaves is not None:
        carried[nodes] += leaves[nodes] * (values - guess[nodes])
        leaves[nodes] &= not last
    guess[nodes] = values
