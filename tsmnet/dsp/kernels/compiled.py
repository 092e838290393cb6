"""How the inner loops are compiled."""

import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import njit
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from tsmnet.dsp.kernels.loop_cache import clear_stale_entries, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
# The checked mode raises an IndexError for any access outside an array. It is for tests, and slow.
IS_CHECKED = os.environ.get("TSMNET_CHECKED_LOOPS") == "1"
OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
OPTIONS |= {"boundscheck": IS_CHECKED}
# Helpers make no arrays, so they need not count references; and Python never calls them.
INLINED = OPTIONS | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}


def compiled(function: Function) -> Function:
    """Compiled on first use and kept on disk; runs without the GIL, so threads use all cores."""
    module = Path(function.__code__.co_filename)
    function.__qualname__ += ".checked" if IS_CHECKED else ""
    function.__qualname__ += f".{source_digest(module)}"
    with suppress(RuntimeError):  # neither the package's folder nor the home can be written
        return _cached(function, module)
    with suppress(RuntimeError, OSError), _caching_in(_private_folder()):
        return _cached(function, module)
    return cast(Function, njit(**OPTIONS)(function))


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


class _QuickCache(FunctionCache):
    """Before it loads a loop, numba imports all that it could compile, and SciPy if that is there.

    That takes longer than a short clip. Loaded code needs only the runtime that allocates arrays.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except OSError:
            return super().load_overload(sig, target_context)


def _cached(function: Function, module: Path) -> Function:
    loop = njit(cache=True, **OPTIONS)(function)
    if hasattr(FunctionCache, "_load_overload"):  # a later numba may differ, and is only slower
        loop._cache.__class__ = _QuickCache
    clear_stale_entries(module, Path(loop.stats.cache_path))
    return cast(Function, loop)


def _private_folder() -> Path:
    """The cache holds code that will be run, so nobody else may be able to write there."""
    if sys.platform == "win32":
        raise PermissionError("a folder's mode says nothing of who can write there")
    folder = Path(tempfile.gettempdir(), f"tsmnet-numba-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """numba reads this when a function is decorated, so other packages keep their own place."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before
