"""Runs batches on this process's threads, which start at once but do not outlive a crash."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, Generic, Self

from pipelines.console import note
from pipelines.work.batches import Attempt, Item, Limits, Lost, Result, Worker, job_ending
from tsmnet.utils.threads import set_share, usable_threads

POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait


class _Abandoned(BaseException):
    """Unwinds a worker that overran, before it can record what the job has given up."""


@dataclass(eq=False)
class _Call:
    attempt: Attempt[Any]
    in_hand: tuple[int, float] | None = None  # an item's place in the batch, and when it began
    is_abandoned: bool = False
    result: Any = None
    error: Exception | None = None


class ThreadPool(Generic[Item, Result]):
    """The threads share one worker. One that overruns cannot be ended, so it is left behind."""

    def __init__(self, worker: Worker[Item, Result], limits: Limits) -> None:
        self.size = limits.workers or usable_threads()
        self._worker = worker
        self._item_seconds = limits.item_seconds
        self._share = max(1, usable_threads() // self.size)
        self._threads = 0  # that are not abandoned
        self._calls: set[_Call] = set()
        self._sent = SimpleQueue[_Call | None]()
        self._ended = SimpleQueue[_Call]()
        self._is_closing = False
        self._handing = threading.Lock()  # so that no item is both given up and finished

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        """Waits for the items in hand, so that nothing is written after the lease has gone."""
        if kind is KeyboardInterrupt and self._calls:
            note("Finishing the files in hand")
        self._is_closing = True
        while self._calls:
            self._next_ended()
        for _thread in range(self._threads):
            self._sent.put(None)

    def run(self, batches: Iterable[list[Item]]) -> Iterator[Result | Lost[Item]]:
        fresh, again = map(Attempt, batches), deque[Attempt[Item]]()
        while True:
            while len(self._calls) < 2 * self.size:
                if (attempt := again.popleft() if again else next(fresh, None)) is None:
                    break
                self._calls.add(call := _Call(attempt))
                self._sent.put(call)
                self._staff()
            if not self._calls:
                return
            ended = self._next_ended()
            if ended is None:
                continue
            if ended.is_abandoned and ended.in_hand:
                others = list(ended.attempt.batch)
                yield Lost.overrun(others.pop(ended.in_hand[0]), self._item_seconds)
                again.extend(Attempt([item]) for item in others)
            elif ended.error is None:
                yield ended.result
            elif ending := job_ending(ended.error):
                raise ending
            else:
                yield from ended.attempt.failed(ended.error, again)

    def _staff(self) -> None:
        while self._threads < min(self.size, len(self._calls)):
            # As a daemon, one that hangs does not keep the process from ending.
            threading.Thread(target=self._serve, name="tsmnet", daemon=True).start()
            self._threads += 1

    def _next_ended(self) -> _Call | None:
        """A call that has returned or overrun, if one does soon."""
        ended = self._abandon_one()
        with suppress(Empty):
            ended = ended or self._ended.get(timeout=POLL_SECONDS)
        if ended:
            self._calls.discard(ended)
            self._staff()
        return ended

    def _abandon_one(self) -> _Call | None:
        with self._handing:
            for call in self._calls:
                if call.in_hand and time.monotonic() - call.in_hand[1] > self._item_seconds:
                    call.is_abandoned = True
                    self._threads -= 1
                    return call
        return None

    def _serve(self) -> None:
        set_share(self._share)
        with suppress(_Abandoned):
            while call := self._sent.get():
                try:
                    call.result = None if self._is_closing else self._worker(self._timed(call))
                except Exception as error:
                    call.error = error
                self._take_up(call, None)
                self._ended.put(call)

    def _timed(self, call: _Call) -> Iterator[Item]:
        for place, item in enumerate(call.attempt.batch):
            if place and self._is_closing:
                break
            self._take_up(call, (place, time.monotonic()))
            yield item
        self._take_up(call, None)

    def _take_up(self, call: _Call, in_hand: tuple[int, float] | None) -> None:
        with self._handing:
            if call.is_abandoned:
                raise _Abandoned
            call.in_hand = in_hand
