"""The connected parts of a set of nodes, over all ranks and across periodic walls. The work is on the host."""

from typing import Any

import numpy as np

from ..backends import Array, Block


class Bodies:
    """Nodes connect along the axes, and not at corners. Body 0 stands for all the nodes that are not in the set."""

    def __init__(self, block: Block, chosen: Array) -> None:
        """`chosen` is over the block's own nodes."""
        from scipy import ndimage, sparse

        self.block, host = block, block.backend.to_host
        labels, count = ndimage.label(host(chosen))
        counts = block.comm.allgather(count)
        labels = labels.astype(np.int64) + sum(counts[: block.comm.rank]) * (labels > 0)
        pairs = [np.zeros((2, 0), dtype=np.int64)]
        if block.has_halo:
            field = block.zeros(dtype=np.int64)
            block.view(field)[...] = block.backend.asarray(labels)
            block.exchange_halo(field, 1)
            for a in (a for a, axis in enumerate(block.axes) if not axis.is_wall(1)):
                window = (*block.window[:a], slice(block.end[a] - 1, block.end[a] + 1), *block.window[a + 1 :])
                ends = np.moveaxis(host(block.grid_of(field)[window]), a, 0).reshape(2, -1)
                pairs.append(np.unique(ends[:, ends.all(axis=0)], axis=1))
        joined = np.hstack(block.comm.allgather(np.hstack(pairs)))
        links = sparse.coo_matrix((np.ones(joined.shape[1]), tuple(joined)), shape=(sum(counts) + 1,) * 2)
        self.count, merged = sparse.csgraph.connected_components(links, directed=False)
        self._labels = merged[labels].ravel()

    def total(self, field: Array) -> Any:
        """A field's sum over each body."""
        values = self.block.backend.to_host(self.block.view(field)).ravel()
        return self.block.comm.allreduce(np.bincount(self._labels, values, self.count))

    def spread(self, values: Any) -> Array:
        """The field that has each body's value on its nodes."""
        return self._field(np.asarray(values, dtype=np.float64)[self._labels])

    def one_node_each(self) -> Array:
        """A field that is 1 on the first node of each body in the whole grid, and otherwise 0."""
        axes = self.block.axes
        places = np.ix_(*(np.arange(axis.start, axis.stop) for axis in axes))
        numbers, first = (
            np.ravel_multi_index(places, [axis.nodes for axis in axes]).ravel(),
            np.full(self.count, np.inf),
        )
        np.minimum.at(first, self._labels, numbers)
        return self._field(1.0 * (numbers == self.block.comm.allreduce(first, "min")[self._labels]))

    def _field(self, values: Any) -> Array:
        field = self.block.zeros()
        self.block.view(field)[...] = self.block.backend.asarray(values.reshape(self.block.extent))
        return field
