"""Runs an iterator ahead of its consumer, on a thread."""

import queue
import threading
from collections.abc import Generator, Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


def prefetch(items: Iterable[Item], ahead: int = 1) -> Generator[Item, None, None]:
    """The same items and errors in the same order; closing it ends the thread."""
    ready: queue.SimpleQueue[tuple[bool, Any]] = queue.SimpleQueue()
    room = threading.Semaphore(ahead - 1)
    closed = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put((True, item))
                room.acquire()
                if closed.is_set():
                    return
            ready.put((False, None))
        except BaseException as error:
            ready.put((False, error))

    threading.Thread(target=produce, name="prefetch", daemon=True).start()
    try:
        while True:
            is_item, value = ready.get()
            if not is_item:
                break
            room.release()
            yield value
        if value is not None:
            raise value
    finally:
        closed.set()
        room.release()
