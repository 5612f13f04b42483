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
    return math.prod(widths(b, node)) * math.prod(b.spacing)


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
