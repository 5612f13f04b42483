"""Small results on their way to the host. On a device they share one buffer, so that one wait brings them all."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .layout import Array


class Letter:
    """Kernels write to `array`. It may be read on the device until the next delivery."""

    def __init__(self, array: Array, deliver: Callable[[], None] | None = None) -> None:
        self.array, self.deliver = array, deliver

    def read(self) -> Any:
        if self.deliver:
            self.deliver()
        return self.array


class Mailbox:
    def __init__(self, xp: Any, to_host: Callable[[Array], Any] | None) -> None:
        self._xp, self._to_host, self._buffer, self._used = xp, to_host, xp.empty(0), 0
        self._letters: list[tuple[Letter, int]] = []

    def post(self, size: int) -> Letter:
        """Room for this many doubles. It must be filled before any more is asked for."""
        if not self._to_host:
            return Letter(self._xp.empty(size))
        if self._used + size > len(self._buffer):
            needed = self._used + size
            self._deliver()
            self._buffer = self._xp.empty(2 * needed)
        letter = Letter(self._buffer[self._used : self._used + size], self._deliver)
        self._letters.append((letter, self._used))
        self._used += size
        return letter

    def _deliver(self) -> None:
        found = self._to_host(self._buffer[: self._used]) if self._to_host and self._used else np.empty(0)
        for letter, start in self._letters:
            letter.array, letter.deliver = found[start : start + len(letter.array)], None
        self._letters, self._used = [], 0
