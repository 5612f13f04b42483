from ...block import Array, Block


def impose_wall(
    b: Block, nodes: Array, values: Array, last: int, entering: Array, departed: Array, guess: Array
) -> None:
    if entering is not None:
        departed[nodes] += entering[nodes] * (values - guess[nodes])
        entering[nodes] &= not last
    guess[nodes] = values
