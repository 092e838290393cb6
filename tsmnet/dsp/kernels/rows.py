"""Vector arithmetic on rows of a spectrum, for compiled loops.

A row that is written has `SLACK` floats to spare, and one that is summed has them too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels import simd
from tsmnet.dsp.kernels.compiled import inlined
from tsmnet.dsp.kernels.simd import LANES, Vector, load, load_one, maximum, minimum, padded, store

SLACK = LANES
LOG_2 = float(np.log(2))
FIRST_LANES = np.repeat([1, 0], LANES).astype(np.float32)  # a mask, from the right place on


class Interpolation(NamedTuple):
    """Points that lie between the entries of a coarser axis."""

    firsts: NDArray[np.int64]  # of the points from each entry on; their count stands for the last
    fractions: Floats  # of the way to the next entry


def interpolation(places: np.ndarray, coarse: int) -> Interpolation:
    places = places.clip(0, coarse - 1)
    below = np.minimum(places.astype(np.int64), coarse - 2)
    fractions = np.zeros(padded(len(places)) + SLACK, np.float32)
    fractions[: len(places)] = places - below
    return Interpolation(np.searchsorted(below, np.arange(coarse)), fractions)


@inlined
def interpolate(values: Floats, points: Interpolation, out: Floats) -> None:
    firsts, fractions = points
    for entry in range(len(firsts) - 1):
        low = load_one(values, entry)
        slope = load_one(values, entry + 1) - low
        for at in range(firsts[entry], firsts[entry + 1], LANES):
            store(out, at, low + slope * load(fractions, at))


@inlined
def gather(values: Floats, points: Interpolation, out: Floats) -> None:
    """The transpose of `interpolate`: each point is shared between its two neighbours."""
    firsts, fractions = points
    above = simd.repeat(0)
    for entry in range(len(firsts) - 1):
        below, above = above, simd.repeat(0)
        for at in range(firsts[entry], firsts[entry + 1], LANES):
            value = load(values, at) * first_lanes(firsts[entry + 1] - at)
            below += value * (1 - load(fractions, at))
            above += value * load(fractions, at)
        out[entry] = simd.total(below)
    out[len(firsts) - 1] = simd.total(above)


@inlined
def sum_between(values: Floats, edges: NDArray[np.int64], out: Floats) -> None:
    for part in range(len(edges) - 1):
        sums = simd.repeat(0)
        for at in range(edges[part], edges[part + 1], LANES):
            sums += load(values, at) * first_lanes(edges[part + 1] - at)
        out[part] = simd.total(sums)


@inlined
def first_lanes(count: int) -> Vector:
    return load(FIRST_LANES, LANES - min(count, LANES))


@inlined
def inner(one: Floats, other: Floats, at: int) -> Vector:
    """The real part of the product of two frames' bins, summed over (channels, 2, bins)."""
    sums = simd.repeat(0)
    for row in range(2 * len(one)):
        place = row * one.shape[2] + at
        sums += load(one, place) * load(other, place)
    return sums


@inlined
def clip(value: Vector, least: float, most: float) -> Vector:
    return minimum(maximum(value, least), most)


@inlined
def where(is_so: Vector, one: Vector, other: Vector) -> Vector:
    """`is_so` is 1 or 0, and both values are finite."""
    return is_so * one + (1 - is_so) * other


@inlined
def phasor(turns: Vector) -> tuple[Vector, Vector]:
    """The cosine and the sine of 2 pi `turns`, to about a millionth."""
    half = np.pi * (turns - simd.floor(turns + 0.5))
    square = half * half
    cosine = sine = simd.repeat(1)
    for n in (12, 10, 8, 6, 4, 2):
        cosine = 1 - square * (1 / (n * (n - 1))) * cosine
        sine = 1 - square * (1 / (n * (n + 1))) * sine
    sine *= half
    return cosine * cosine - sine * sine, 2 * sine * cosine


@inlined
def log(value: Vector) -> Vector:
    """Of positive numbers, to about a millionth."""
    octave = simd.exponent(value * 2**0.5)
    rest = value * simd.power_of_two(0 - octave)
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    return octave * LOG_2 + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inlined
def exp(value: Vector) -> Vector:
    """To about a millionth, between -80 and 80."""
    value = clip(value, -80, 80)
    octave = simd.floor(value * (1 / LOG_2) + 0.5)
    x = value - octave * LOG_2
    series = 1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))
    return simd.power_of_two(octave) * (1 + x * (1 + x * (1 / 2 + x * series)))


@inlined
def tanh(value: Vector) -> Vector:
    return 1 - 2 / (exp(2 * value) + 1)
