"""Reads audio between its samples, at a pace that may change with every sample.

soxr can vary its ratio too, but does not say where in its input each output sample lies.
"""

import math
from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled

CROSSINGS = 16  # of the filter, to either side
FASTEST = 8  # of the paces that it filters fully: three octaves up, which no pitch is
STEPS = 256  # of its table, for each crossing
ROUNDING = 1e-5  # of a sample: changes of speed leave a whole place a little off


def reach(pace: float) -> int:
    """In samples to either side. A faster pace has a lower cut-off, and so a longer filter."""
    return math.ceil(CROSSINGS * max(1, pace))


def read_at(source: Excerpt, places: np.ndarray, paces: Floats) -> Audio:
    out = np.empty((len(source.audio), len(places)), np.float32)
    taps = np.empty(2 * CROSSINGS * FASTEST + 2, np.float32)
    _read_at(source.audio, source.start, places, paces, _half_filter(), taps, out)
    return out


@cache
def _half_filter() -> Floats:
    size = CROSSINGS * STEPS
    taps = np.sinc(np.arange(size + 1) / STEPS) * np.kaiser(2 * size + 1, 8)[size:]
    return np.pad(taps, (0, 2)).astype(np.float32)


@compiled
def _read_at(
    audio: Audio,
    start: int,
    places: np.ndarray,
    paces: Floats,
    table: Floats,
    taps: Floats,
    out: Audio,
) -> None:
    for index in range(len(places)):
        place, width = places[index], min(max(1.0, paces[index]), FASTEST)
        nearest = math.floor(place + 0.5)
        if width == 1 and abs(place - nearest) < ROUNDING:
            for channel in range(len(audio)):
                out[channel, index] = audio[channel, nearest - start]
            continue
        first = math.floor(place - CROSSINGS * width) + 1
        count = math.ceil(place + CROSSINGS * width) - first
        offset, stride = np.float32(first - place), np.float32(STEPS / width)
        for i in range(count):
            at = abs(offset + np.float32(i)) * stride
            below = np.uint32(at)
            low, high = table[below], table[below + np.uint32(1)]
            taps[i] = low + (high - low) * (at - np.float32(below))
        for channel in range(len(audio)):
            part = audio[channel, first - start :]
            total = np.float32(0)
            for i in range(count):
                total += part[i] * taps[i]
            out[channel, index] = total / width
