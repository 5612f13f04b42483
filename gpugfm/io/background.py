"""Writes files while the run goes on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor


class BackgroundWriter:
    """One batch of jobs at a time, in order. A job that fails ends its batch, and the next call raises its error."""

    def __init__(self) -> None:
        self._batch: Future[None] | None = None

    def start(self, jobs: list[Callable[[], None]]) -> None:
        def work() -> None:
            while jobs:
                jobs.pop(0)()

        self.finish()
        pool = ThreadPoolExecutor(1)
        self._batch = pool.submit(work)
        pool.shutdown(wait=False)

    def check(self) -> None:
        if self._batch and self._batch.done():
            self.finish()

    def finish(self) -> None:
        batch, self._batch = self._batch, None
        if batch:
            batch.result()
