"""How many threads a stretch may use, and work that runs on them: side by side, or ahead."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_this_thread = threading.local()


@cache
def usable_cores() -> int:
    """Those that this process may run on, within a container's quota."""
    from joblib import cpu_count  # takes a while to import

    return int(cpu_count())


def usable_threads() -> int:
    """This thread's share; or OMP_NUM_THREADS, which Ray sets for its workers; or the cores."""
    if share := getattr(_this_thread, "share", None):
        return int(share)
    named = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(named)) if named.isdecimal() else usable_cores()


def set_share(threads: int) -> None:
    """Of the calling thread."""
    _this_thread.share = threads


def sharing_pool(workers: int) -> ThreadPoolExecutor:
    """Its threads divide the usable ones among them."""
    share = max(1, usable_threads() // workers)
    return ThreadPoolExecutor(workers, "tsmnet", set_share, (share,))


def map_on_cores(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    workers = min(usable_threads(), len(items))
    if workers <= 1:
        return list(map(work, items))
    with sharing_pool(workers) as pool:
        return list(pool.map(work, items))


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
