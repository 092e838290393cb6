"""Runs batches on this process's threads, for an install without Ray."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Generic, Self

from pipelines.console import note
from pipelines.work.batches import Item, Lost, Result, Worker
from tsmnet.errors import TsmnetError, first_line
from tsmnet.utils.threads import sharing_pool, usable_threads


class ThreadPool(Generic[Item, Result]):
    """The threads share one worker. A thread cannot be ended, so there is no time limit."""

    def __init__(self, worker: Worker[Item, Result], threads: int | None) -> None:
        self._worker = worker
        self._size = threads or usable_threads()
        self._threads = sharing_pool(self._size)
        self._is_closing = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        """Waits for the items in hand, so that nothing is written after the lease has gone."""
        if kind is KeyboardInterrupt:
            note("Finishing the files in hand")
        self._is_closing.set()
        self._threads.shutdown(cancel_futures=True)

    def run(self, batches: Iterable[list[Item]]) -> Iterator[Result | Lost[Item]]:
        waiting = iter(batches)
        running: set[Future[list[Result | Lost[Item]]]] = set()
        while True:
            more = islice(waiting, 2 * self._size - len(running))
            running |= {self._threads.submit(self._outcomes, batch) for batch in more}
            if not running:
                return
            # On Windows, Ctrl-C does not end a wait.
            finished, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
            for future in finished:
                yield from future.result()

    def _outcomes(self, batch: list[Item]) -> list[Result | Lost[Item]]:
        """As on Ray: an error that is not ours costs only the item that causes it."""
        try:
            return [self._worker(item for item in batch if not self._is_closing.is_set())]
        except (TsmnetError, OSError):
            raise
        except Exception as error:
            if len(batch) > 1:
                return [outcome for item in batch for outcome in self._outcomes([item])]
            return [Lost(batch[0], False, f"{type(error).__name__}: {first_line(error)}")]
