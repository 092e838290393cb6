"""The actor's side of the pool."""

import faulthandler
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pipelines.environment import configure_process
from pipelines.runtime.resources import Place
from pipelines.runtime.visibility import SharedPaths
from pipelines.work.batches import job_ending
from tsmnet.errors import TsmnetError


class PoolHost:
    """Holds one worker. Errors that end the job are returned, so that Ray does not wrap them."""

    def __init__(self) -> None:
        configure_process()  # before `start` brings the worker and its imports

    def place(self) -> Place:
        return Place.here()

    def start(
        self, make_worker: Callable[[], Callable[[Iterable[Any]], Any]], shared: SharedPaths
    ) -> TsmnetError | None:
        try:
            shared.check_here()
            self.worker = make_worker()
        except TsmnetError as error:
            return error
        return None

    def run(self, batch: list[Any], item_seconds: float) -> Any:
        try:
            return self.worker(_timed(batch, item_seconds))
        except Exception as error:
            if ending := job_ending(error):
                return ending
            raise
        finally:
            faulthandler.cancel_dump_traceback_later()


def _timed(batch: list[Any], item_seconds: float) -> Iterator[Any]:
    for item in batch:
        # This watchdog needs no GIL, so it also ends a hang inside a C library.
        faulthandler.dump_traceback_later(item_seconds, exit=True, file=sys.__stderr__ or 2)
        yield item
    faulthandler.cancel_dump_traceback_later()
