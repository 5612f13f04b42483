"""Whole fields, kept for reuse so that a step allocates none."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from .layout import Array


class Pool:
    """A field's padding beyond the walls is zero, and whoever takes the field must leave it so."""

    def __init__(self) -> None:
        self._free: dict[tuple[int, type], list[Array]] = defaultdict(list)
        self._taken: dict[int, tuple[Array, list[Array]]] = {}
        self.pinned: Iterable[object] = ()  # the state that a failed step goes back to

    def take(self, make: Callable[..., Array], components: tuple[int, ...], dtype: type) -> Array:
        free = self._free[components[0] if components else 1, dtype]
        field = (free.pop() if free else make(*components, dtype=dtype)).reshape(*components, -1)
        self._taken[id(field)] = field, free
        return field

    def give_back(self, *fields: Array) -> None:
        """Those that are pinned, or that did not come from the pool, are left alone."""
        for field in fields:
            if id(field) in self._taken and id(field) not in map(id, self.pinned):
                self._taken.pop(id(field))[1].append(field)

    def idle_rows(self) -> list[Array]:
        """The components of the vector fields that are not in use, for work during which none is taken."""
        return [
            row
            for (count, dtype), free in self._free.items()
            if count > 1 and dtype is np.float64
            for field in free
            for row in field
        ]

    def reclaim(self, kept: Iterable[object]) -> None:
        """Takes back every field but those that are `kept`."""
        ids = set(map(id, kept))
        self.give_back(*[field for field, _ in self._taken.values() if id(field) not in ids])

    def clear(self) -> None:
        """Frees the memory of the fields that are not in use."""
        for free in self._free.values():
            free.clear()
