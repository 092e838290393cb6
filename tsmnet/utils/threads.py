"""How many threads a stretch may use, and how several stretches share them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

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
