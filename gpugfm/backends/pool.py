"""Whole fields, kept for reuse so that a step allocates none."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from .layout import Array


class Pool:
    """A field's padding beyond the walls is zero, and whoever takes the field must leave it so."""

    def __init__(self) -> None:
        self._free: dict[tuple[int, type], list[Array]] = defaultdict(list)
        self._taken: dict[int, tuple[Array, list[Array]]] = {}

    def take(self, make: Callable[..., Array], components: tuple[int, ...], dtype: type) -> Array:
        free = self._free[components[0] if components else 1, dtype]
        field = (free.pop() if free else make(*components, dtype=dtype)).reshape(*components, -1)
        self._taken[id(field)] = field, free
        return field

    def give_back(self, field: Array) -> None:
        self._taken.pop(id(field))[1].append(field)

    def reclaim(self, kept: Iterable[object]) -> None:
        """Takes back every field but those that are `kept`."""
        ids = set(map(id, kept))
        for field, _ in list(self._taken.values()):
            if id(field) not in ids:
                self.give_back(field)

    def clear(self) -> None:
        """Frees the memory of the fields that are not in use."""
        for free in self._free.values():
            free.clear()
