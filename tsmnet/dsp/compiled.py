"""How the inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compiled on first use and kept on disk; runs without the GIL, so threads use all cores."""
    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write, as in a read-only container
        return cast(Function, njit(**options)(function))


def inlined(function: Function) -> Function:
    """A helper of compiled loops, for which a call would cost as much as the work."""
    return cast(Function, njit(fastmath=True, error_model="numpy", forceinline=True)(function))
