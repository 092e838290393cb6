"""Rounds audio to whole numbers."""

from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats

DITHERED_BITS = 16  # at more, the rounding is inaudible; at 8, the dither would hiss
EXACT = 1e-3  # of a step
PERIOD = 1 << 18  # of the dither: too long to hear, and cheaper than new draws
CHANNELS_APART = 100_003  # in that period


class Quantiser:
    """For one stream. Its dither is the same on every run, however the stream is cut up."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._position = 0

    def __call__(self, audio: Audio) -> np.ndarray:
        """In the top bits of int32. What needs no rounding, as silence does not, stays exact."""
        scale = 2.0 ** (self._bits - 1)
        whole = np.empty(audio.shape, np.int32, order="F")  # interleaved, as encoders take it
        for channel, row in enumerate(audio):
            values = (row.astype(np.float64) if self._bits > 24 else row) * scale
            if self._bits == DITHERED_BITS:
                dither = _dither(self._position + channel * CHANNELS_APART, len(row))
                values += dither * (np.abs(values - np.rint(values)) >= EXACT)
            np.rint(values, out=values).clip(-scale, scale - 1, out=values)
            values *= 2 ** (32 - self._bits)
            whole[channel] = values
        self._position += audio.shape[1]
        return whole


def _dither(start: int, samples: int) -> Floats:
    first = _period()[start % PERIOD :][:samples]
    if len(first) == samples:
        return first
    return np.concatenate(
        [first, np.resize(_period()[: samples - len(first)], samples - len(first))]
    )


@cache
def _period() -> Floats:
    """Triangular, as the difference between two even draws."""
    one, other = np.random.default_rng(0).random((2, PERIOD), np.float32)
    return one - other
