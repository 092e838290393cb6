"""What a worker hears between two steps: that the job is stopping, or its node is about to go."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import ray

from pipelines.runtime.noticeboard import Noticeboard
from pipelines.runtime.resources import Place, draining_nodes
from tsmnet.errors import TsmnetError

ORDER, HAS_STEPPED = "order", "has-stepped"  # on the board: from the driver, and to it
TRAIN, SAVE = "train", "save"  # with no order, the driver has given the run up
POLL_SECONDS = 0.25  # `ray job stop` waits only 3 s by default


@contextmanager
def listening(board: Noticeboard) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether to save and return.

    Ray Train's own `get_preemption_info` is a barrier through an actor, too slow for every step.
    """
    is_over = threading.Event()
    node = Place.here().node
    order = board.read(ORDER)

    def listen() -> None:
        nonlocal order
        while not is_over.wait(POLL_SECONDS):
            with suppress(ray.exceptions.RayError):  # the head may be restarting
                given = board.read(ORDER)
                order = SAVE if given and node in draining_nodes() else given

    def must_leave() -> bool:
        if order is None:
            raise TsmnetError("the job has ended, and no longer holds the run")
        return bool(order == SAVE)

    must_leave()
    threading.Thread(target=listen, name="notices", daemon=True).start()
    try:
        yield must_leave
    finally:
        is_over.set()
