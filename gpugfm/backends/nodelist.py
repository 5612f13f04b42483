"""Lists of nodes, over which the interface's tables run."""

import numpy as np

from .block import Array, Block
from .fusion import Selection


class NodeList:
    """A list of owned nodes, with a map from each node to its place in the list.

    The map covers the halo too. There it leads to the periodic image's entry, or to an entry that
    `with_halo` appends from another rank.
    """

    def __init__(self, block: Block, chosen: Selection, place: Array, kind: Array, bit: int) -> None:
        xp, width = block.xp, block.halo
        self.block, self.nodes = block, chosen.indices(place)
        self.count = self.total = len(self.nodes)
        self._swaps: list[tuple[tuple[int | None, int | None], list[tuple[Array, slice]]]] = []
        if block.comm.size == 1:
            block.exchange_halo(place, width)
            return
        places, kinds = block.grid_of(place), block.grid_of(kind)
        for a, axis in enumerate(block.axes):
            ends = []
            for end in (0, 1):
                own, halo = block.slabs(a, end, width)
                to, source = axis.neighbours[end], axis.neighbours[1 - end]
                if axis.wraps:
                    begin = block.owned[a].start
                    images = begin + (xp.arange(halo[a].start, halo[a].stop) - begin) % axis.nodes
                    places[halo] = places[(*halo[:a], images, *halo[a + 1 :])]
                sent = xp.zeros(0, dtype=np.int32) if to is None else places[own][kinds[own] & bit > 0]
                first = self.total
                if source is not None:
                    listed = kinds[halo] & bit > 0
                    self.total += int(xp.count_nonzero(listed))
                    places[halo][listed] = xp.arange(first, self.total, dtype=np.int32)
                ends.append((sent, slice(first, self.total)))
            if axis.neighbours != (None, None):
                self._swaps.append((axis.neighbours, ends))

    def with_halos(self, tables: list[Array]) -> list[Array]:
        """Several of one shape, in one message."""
        return list(self.with_halo(self.block.xp.stack(tables))) if self._swaps else tables

    def with_halo(self, table: Array) -> Array:
        """The table, whose last axis follows the list, with the halo's entries appended."""
        if not self._swaps:
            return table
        whole = self.block.xp.empty((*table.shape[:-1], self.total), dtype=table.dtype)
        whole[..., : self.count] = table
        for neighbours, ends in self._swaps:
            pairs = [[self.block.xp.take(whole, sent, axis=-1), whole[..., part]] for sent, part in ends]
            self.block.comm.exchange(pairs, neighbours, self.block.backend)
        return whole
