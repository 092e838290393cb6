"""Takes a signal back from Ray, which installs its own handlers and never removes them."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def restoring_handler(number: signal.Signals) -> Iterator[None]:
    handler = signal.getsignal(number)
    try:
        yield
    finally:
        signal.signal(number, handler)
