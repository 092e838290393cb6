"""The order of a transform's steps, and its tables.

A real frame is transformed as half as many complex points, in Bailey's four steps. The points are
laid out in rows of one vector. Each column is transformed, each point is turned, the whole is
transposed, and each column is transformed again. So a frame stays in the nearest cache.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.lanes import LANES, aligned, padded

POINT = 2 * LANES  # floats in a row: the real parts, then the imaginary ones
RADIX, GAP, TWIDDLE = range(
    3
)  # of a step: its butterflies' size and spacing, and its first twiddle


class Plan(NamedTuple):
    columns: int  # 4, 8 or 16. Any further lanes are idle in the first transform.
    steps: NDArray[np.int64]  # of that transform, by decimation in frequency
    twiddles: Floats  # in the order of their use
    rows: NDArray[np.int64]  # where each of its frequencies ends up, in floats
    turns: Floats  # (rows, 2, LANES). They also halve, because untangling doubles.
    roots: Floats  # (2, bins): of unity, for untangling the real frame's bins


@cache
def plan(size: int) -> Plan:
    """`size` is a multiple of 8, with no prime factor above 5."""
    points = size // 2
    columns = math.gcd(points, LANES)
    radices = _radices(length := points // columns)
    if size % 8 or math.prod(radices) != length:
        raise ValueError(f"no transform of {size} samples")
    frequencies = np.arange(padded(length)).clip(max=length - 1)
    steps, twiddles, places = list[tuple[int, int, int]](), list[complex](), np.zeros(1, np.int64)
    for radix in radices:
        gap = length // radix
        steps.append((radix, gap * POINT, 2 * len(twiddles)))
        twiddles += _roots(np.outer(range(gap), range(1, radix)) / length).ravel().tolist()
        places = (gap * np.arange(radix)[:, None] + places).ravel()
        length = gap
    return Plan(
        columns,
        np.array(steps, np.int64).reshape(-1, 3),
        np.array(twiddles, np.complex64).view(np.float32),
        POINT * places[frequencies],
        _planar(_roots(np.outer(frequencies, range(LANES)) / points) / 2),
        _planar(_roots(np.arange(padded(points + LANES)) / size)),
    )


def _radices(length: int) -> list[int]:
    radices = list[int]()
    for radix in (8, 4, 2, 3, 5):
        while length % radix == 0 and (radix != 8 or length % 32 == 0 or length % 16):
            radices.insert(0, radix)  # 16 is better as 4 times 4
            length //= radix
    return radices


def _roots(turns: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * turns)


def _planar(values: np.ndarray) -> Floats:
    """Each row's real parts, and then its imaginary ones."""
    planes = aligned((*values.shape[:-1], 2, values.shape[-1]))
    planes[..., 0, :], planes[..., 1, :] = values.real, values.imag
    return planes
