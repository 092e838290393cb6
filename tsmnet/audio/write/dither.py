"""Rounds audio to whole numbers."""

import numpy as np

from tsmnet.arrays import Audio

DITHERED_BITS = 16  # at more, the rounding is inaudible; at 8, the dither would hiss
EXACT = 1e-3  # of a step


class Quantiser:
    """For one stream. Its dither is the same on every run, however the stream is cut up."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._random = np.random.default_rng(0)

    def __call__(self, audio: Audio) -> np.ndarray:
        """In the top bits of int32. What needs no rounding, as silence does not, stays exact."""
        scale = 2.0 ** (self._bits - 1)
        values = (audio.astype(np.float64) if self._bits > 24 else audio) * scale
        if self._bits == DITHERED_BITS:
            values += self._dither(*audio.shape) * (np.abs(values - np.rint(values)) >= EXACT)
        whole = np.rint(values, out=values).clip(-scale, scale - 1, out=values).astype(np.int32)
        whole <<= 32 - self._bits
        return whole

    def _dither(self, channels: int, samples: int) -> Audio:
        """Triangular, as the difference between the two halves of one draw."""
        draws = self._random.integers(1 << 32, size=(samples, channels), dtype=np.uint32)
        steps = (draws >> 16).view(np.int32) - (draws & 0xFFFF).view(np.int32)
        return steps.T.astype(np.float32, order="C") * np.float32(2**-16)
