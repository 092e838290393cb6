"""Arithmetic on rows of a spectrum, for compiled loops.

A row that is written has `SLACK` floats to spare, and one that is summed has them too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import inlined
from tsmnet.dsp.kernels.functions import against, first_lanes, load_pair
from tsmnet.dsp.kernels.lanes import LANES, padded
from tsmnet.dsp.kernels.simd import load, load_one, repeat, store, total
from tsmnet.dsp.kernels.tracing import Fixed, Vector, traced

SLACK = LANES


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


@traced
def sum_of(values: Floats, first: int, step: int, count: Fixed) -> Vector:
    """Of so many vectors, which may overlap."""
    return sum((load(values, first + n * step) for n in range(1, count)), load(values, first))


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
    above = repeat(0)
    for entry in range(len(firsts) - 1):
        below, above = above, repeat(0)
        for at in range(firsts[entry], firsts[entry + 1], LANES):
            value = load(values, at) * first_lanes(firsts[entry + 1] - at)
            below += value * (1 - load(fractions, at))
            above += value * load(fractions, at)
        out[entry] = total(below)
    out[len(firsts) - 1] = total(above)


@inlined
def sum_between(values: Floats, edges: NDArray[np.int64], out: Floats) -> None:
    for part in range(len(edges) - 1):
        sums = repeat(0)
        for at in range(edges[part], edges[part + 1], LANES):
            sums += load(values, at) * first_lanes(edges[part + 1] - at)
        out[part] = total(sums)


@inlined
def inner(one: Floats, other: Floats, at: int) -> Vector:
    """The real part of the product of two frames' bins, summed over (channels, 2, bins)."""
    width, sums = one.shape[2], repeat(0)
    while True:
        sums += against(load_pair(one, at, width), load_pair(other, at, width))[0]
        at += 2 * width
        if at >= one.size:
            return sums
