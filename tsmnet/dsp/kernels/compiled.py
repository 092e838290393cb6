"""How the inner loops are compiled."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba import njit
from numba.core import event

from tsmnet.dsp.kernels.loop_cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])
# The checked mode raises an IndexError for any access outside an array. It is for tests, and slow.
# It is set to the floats in a vector, so that one processor can check the loops of others too.
CHECKED_LANES = {"8": 8, "16": 16}.get(os.environ.get("TSMNET_CHECKED_LOOPS", ""), 0)
OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Loops make no arrays, so they need not count references, which is slow to compile and to call.
OPTIONS |= {"boundscheck": bool(CHECKED_LANES), "_nrt": False}
INLINED = OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}


def compiled(function: Function) -> Function:
    """Compiled on first use and kept on disk; runs without the GIL, so threads use all cores.

    Its caller makes the arrays for its results, and any that it works in.
    """
    if (folder := cache_folder(f"checked-{CHECKED_LANES}" if CHECKED_LANES else "")) is None:
        return cast(Function, njit(**OPTIONS)(function))
    # numba reads this when a function is decorated, so other packages keep their own place.
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return cast(Function, njit(cache=True, **OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = before


def inlined(function: Function) -> Function:
    """A helper of compiled loops, for which a call would cost as much as the work."""
    return cast(Function, njit(**INLINED)(function))


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Calls `announce` once, if a loop in the block is not in the cache."""

    class Listener(event.Listener):
        has_announced = False

        def on_start(self, _: object) -> None:
            if not self.has_announced:
                self.has_announced = True
                announce()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
