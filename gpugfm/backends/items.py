"""What a fused function may call, besides NumPy's elementwise functions. Each works on symbols and on arrays."""

import math
from typing import Any

import numpy as np

from .tracing import Table, Value

LOWEST = -1e308  # in a maximum, it stands for no value
Item = Any  # an index or a number in a fused function: one symbol, or NumPy's array of all of them
Reduced = tuple[list[Item], list[Item]]  # what to sum, and what to take the greatest of


def position(b: Any, node: Item) -> list[Item]:
    if not isinstance(node, Value):
        return list(np.unravel_index(node, b.shape))
    trace = node.trace
    if node.name not in trace.places:
        trace.lines.append(f"const auto {node.name}_node = node_at<D>(b, {node.name});")
        trace.places[node.name] = [Value(trace, f"{node.name}_node.i[{a}]", "Index") for a in range(b.dimension)]
    return trace.places[node.name]


def widths(b: Any, node: Item) -> list[Item]:
    """The trapezoid rule's weight along each axis, in cells."""
    return [
        np.where((x == low) | (x == high), 0.5, 1.0)
        for x, low, high in zip(position(b, node), b.low, b.high, strict=True)
    ]


def cell_volume(b: Any, node: Item) -> Item:
    """On an axisymmetric grid, of its section."""
    return math.prod(widths(b, node)) * math.prod(b.spacing)


def girth(b: Any, x: Item) -> Item:
    """The length of the ring at a position along the first axis, by which a volume or an area is multiplied; or 1."""
    return 2 * math.pi * (b.lower[0] + (x + b.first[0]) * b.spacing[0]) if b.axisymmetric else 1.0


def mean_girth(b: Any, x: Item) -> Item:
    """Its mean over a node's cell, which a wall halves."""
    return girth(b, x + 0.25 * (x == b.low[0]) - 0.25 * (x == b.high[0])) if b.axisymmetric else 1.0


def face_girth(b: Any, arm: Item, x: Item) -> Item:
    """The same for the face across one of a node's arms."""
    return np.where(arm < 2, girth(b, x + arm - 0.5), mean_girth(b, x)) if b.axisymmetric else 1.0


def arm_girth(b: Any, arm: int, x: Item) -> Item:
    """That face's over the cell's. An arm out of the box mirrors its opposite."""
    if not b.axisymmetric or arm >= 2:
        return 1.0
    return girth(b, x + (arm - 0.5) * (1 - 2 * (x == (b.low, b.high)[arm][0]))) / mean_girth(b, x)


def pick(k: Item, options: Any) -> Item:
    chosen, *others = options
    for number, option in enumerate(others, 1):
        chosen = np.where(k == number, option, chosen)
    return chosen


def at(values: Any, i: Item) -> Item:
    """Of an array, or of a number that stands for all its entries."""
    return values[i] if isinstance(values, Table | np.ndarray) else values


def sided(pair: Any, outside: Item, i: Item) -> Item:
    """The same for a value inside and one outside."""
    return np.where(outside, at(pair[1], i), at(pair[0], i))


def column(table: Any, i: Item) -> list[Item]:
    return [row[i] for row in table]


def dot(first: Any, second: Any) -> Item:
    return sum(a * c for a, c in zip(first, second, strict=True))


def put(table: Any, key: Any, value: Item, where: Item) -> None:
    if isinstance(table, Table):
        table.put(key, value, where)
    else:
        *keys, value, where = np.broadcast_arrays(*(key if isinstance(key, tuple) else (key,)), value, where)
        table[tuple(index[where] for index in keys)] = value[where]
