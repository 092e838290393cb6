"""How many floats this processor's vectors hold, and arrays that are laid out for them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from ctypes import addressof, c_char

import numpy as np
from llvmlite import binding
from numba import config
from numpy.typing import DTypeLike

from tsmnet.dsp.kernels.compiled import CHECKED_LANES

CACHE_LINE = 64
# By the names that our images and benchmarks are built for.
IMPLIED = {"haswell": ["+avx2"], "x86-64-v3": ["+avx2"], "x86-64-v4": ["+avx2", "+avx512f"]}


def _features() -> set[str]:
    """Of the processor that numba compiles for, by which it also files its cache."""
    if config.CPU_FEATURES is not None:
        return {*config.CPU_FEATURES.split(","), *IMPLIED.get(config.CPU_NAME, ())}
    with suppress(RuntimeError):  # LLVM cannot list those of every processor
        if config.ENABLE_AVX:
            return {*binding.get_host_cpu_features().flatten().split(",")}
    return set()


FEATURES = _features()
LANES = CHECKED_LANES or (16 if "+avx512f" in FEATURES else 8)


def padded(count: int) -> int:
    """The length of a row that holds `count` values in whole vectors."""
    return -(-count // LANES) * LANES


def aligned(
    shape: Sequence[int], dtype: DTypeLike = np.float32, *, is_zeroed: bool = False
) -> np.ndarray:
    """In numpy's own arrays, most vectors would lie across two lines of the cache."""
    size = math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE
    raw = (np.zeros if is_zeroed else np.empty)(size, np.uint8)
    return np.ndarray(shape, dtype, raw, -addressof(c_char.from_buffer(raw.data)) % CACHE_LINE)


def zeros(*shape: int) -> np.ndarray:
    return aligned(shape, is_zeroed=True)


def as_aligned(values: np.ndarray) -> np.ndarray:
    copy = aligned(values.shape)
    copy[:] = values
    return copy
