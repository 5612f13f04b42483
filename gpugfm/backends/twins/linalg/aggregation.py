import numpy as np

from ...arguments import Boxes, Graph, Members
from ...block import Array, Block
from ..common import position

STRONG, DOMINANT = 0.15, 2


def _edges(b: Block, graph: Graph, nodes: Array) -> tuple[Array, Array, Array]:
    """Each edge of these nodes, in the kernels' order: its two ends and its conductance."""
    if graph.starts is None or graph.columns is None:
        steps, faces = np.outer(b.strides, (-1, 1)).ravel(), np.arange(2 * b.dimension) // 2 * b.size
        conductance = graph.conductance.ravel()[nodes[:, None] + faces + np.minimum(steps, 0)]
        return np.repeat(nodes, len(steps)), (nodes[:, None] + steps).ravel(), conductance.ravel()
    counts = np.diff(graph.starts)[nodes]
    entries = np.repeat(graph.starts[nodes] - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return np.repeat(nodes, counts), graph.columns[entries], graph.conductance[entries]


def find_boxes(b: Block, count: int, graph: Graph, origin: Array | None, sizes: int, out: Boxes) -> None:
    place, first = position(b, np.arange(count) if origin is None else origin), b.column("first")
    shifts = np.array([sizes >> 8 * a & 255 for a in range(b.dimension)])[:, None]
    box = np.dot(b.strides, ((place + first) >> shifts) - ((b.column("begin") + first) >> shifts))
    covered = ((place >= b.column("begin")) & (place < b.column("end"))).all(axis=0)
    i, _, c = _edges(b, graph, np.flatnonzero(covered))
    out.box[:count] = np.where(graph.mass[:count] < DOMINANT * np.bincount(i, c, count), box, -1)
    out.strongest[:count] = 0
    np.maximum.at(out.strongest, i, c)


def _strong(b: Block, graph: Graph, boxes: Boxes) -> tuple[Array, Array, Array, Array]:
    i, j, c = _edges(b, graph, np.flatnonzero(boxes.box >= 0))
    return i, j, c, (boxes.box[i] == boxes.box[j]) & (c > STRONG * np.maximum(boxes.strongest[i], boxes.strongest[j]))


def join_strong(b: Block, count: int, graph: Graph, boxes: Boxes, label: Array, out: Array) -> None:
    i, j, _, strong = _strong(b, graph, boxes)
    out[:count] = label[label[:count]]
    np.minimum.at(out, i[strong], label[j[strong]])


def attach_singles(b: Block, count: int, graph: Graph, boxes: Boxes, label: Array, out: Array) -> None:
    i, j, c, strong = _strong(b, graph, boxes)
    single, best, most = (
        np.bincount(i[strong], minlength=len(label)) == 0,
        np.arange(count),
        2 * STRONG * boxes.strongest,
    )
    able = single[i] & (boxes.box[j] >= 0) & ((j < i) | ~single[j])
    i, j, c = i[able], j[able], c[able]
    turn = np.arange(len(i)) - np.searchsorted(i, i)
    for k in range(turn.max(initial=-1) + 1):
        better = (turn == k) & (c > most[i] * (1 + 1e-6))
        most[i[better]], best[i[better]] = c[better], j[better]
    out[:count] = np.where(boxes.box[:count] < 0, -1, np.where(best[best] == best, label[best], label[:count]))


def find_members(b: Block, count: int, aggregate: Array, first: Array | None, out: Array) -> None:
    nodes = np.flatnonzero(aggregate >= 0)
    out[...] = (
        np.bincount(aggregate[nodes], minlength=count)
        if first is None
        else nodes[np.argsort(aggregate[nodes], kind="stable")]
    )


def _owners(members: Members) -> Array:
    return np.repeat(np.arange(len(members.first) - 1), np.diff(members.first))


def _coarse_edges(b: Block, graph: Graph, members: Members, aggregate: Array) -> tuple[Array, Array, Array, Array]:
    """Each edge's row, the aggregate at its far end, its conductance, and whether it joins two aggregates."""
    i, j, c = _edges(b, graph, members.nodes)
    row = np.zeros(len(aggregate), dtype=np.int64)
    row[members.nodes] = _owners(members)
    return row[i], aggregate[j], c, (aggregate[j] >= 0) & (aggregate[j] != aggregate[i]) & (c > 0)


def count_edges(b: Block, count: int, graph: Graph, members: Members, aggregate: Array, **out: Array) -> None:
    row, other, c, joins = _coarse_edges(b, graph, members, aggregate)
    out["edges"][:count] = np.bincount(row[joins], minlength=count)
    own = np.bincount(_owners(members), graph.mass[members.nodes], count)
    out["mass"][:count] = own + np.bincount(row, c * (other < 0), count)


def merge_edges(b: Block, graph: Graph, members: Members, aggregate: Array, room: Array, **out: Array) -> None:
    row, other, c, joins = _coarse_edges(b, graph, members, aggregate)
    keys, merged = np.unique(row[joins] << 32 | other[joins], return_inverse=True)
    row = keys >> 32
    place = room[row] + np.arange(len(row)) - np.searchsorted(row, row)
    out["columns"][place], out["conductance"][place] = keys & 2**32 - 1, np.bincount(merged, c[joins])
    out["edges"][...] = np.bincount(row, minlength=len(out["edges"]))


def graph_diagonal(b: Block, count: int, graph: Graph, diagonal: Array) -> None:
    i, _, c = _edges(b, graph, np.arange(count))
    total = graph.mass[:count] + np.bincount(i, c, count)
    diagonal[:count] = np.where(total > 0, total, 1e300)


def graph_sweep(
    b: Block, count: int, graph: Graph, x: Array, keep: float, weight: float, gain: Array | None, **fields: Array
) -> None:
    i, j, c = _edges(b, graph, np.arange(count))
    product = (graph.mass * x[:count] + np.bincount(i, c * (x[i] - x[j]), count)) / fields["diagonal"]
    fields["out"][:count] = (1 if gain is None else gain) * (
        keep * x[:count] + weight * (fields["rhs"][:count] - product)
    )


def sum_members(b: Block, count: int, members: Members, residual: Array, diagonal: Array, out: Array) -> None:
    out[:count] = np.bincount(_owners(members), residual[members.nodes], count) / diagonal


def add_aggregates(b: Block, count: int, aggregate: Array, error: Array, factor: float, x: Array) -> None:
    nodes = np.flatnonzero(aggregate[:count] >= 0)
    x[nodes] += factor * error[aggregate[nodes]]
