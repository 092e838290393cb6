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
        whole = np.rint(values)
        if self._bits == DITHERED_BITS:
            one, other = self._random.random((audio.shape[1], len(audio), 2), np.float32).T
            whole = np.where(np.abs(values - whole) < EXACT, whole, np.rint(values + one - other))
        return np.clip(whole, -scale, scale - 1).astype(np.int32) << (32 - self._bits)
