"""Joins a new sound to the end of an old one, over any number of blocks."""

import numpy as np

from tsmnet.arrays import Audio


class Crossfade:
    def __init__(self, channels: int, samples: int) -> None:
        self.samples = samples
        self._old: Audio = np.zeros((channels, 0), np.float32)  # what is left to fade out
        self._rising = np.sin(np.linspace(0, np.pi / 2, samples, dtype=np.float32)) ** 2

    def begin(self, old: Audio) -> None:
        """`old` is how the sound would have gone on, for `samples`."""
        self._old = self(old)

    def __call__(self, new: Audio) -> Audio:
        if not (count := min(new.shape[1], self._old.shape[1])):
            return new
        rising = self._rising[self.samples - self._old.shape[1] :][:count]
        mixed = new.copy()
        mixed[:, :count] += (self._old[:, :count] - new[:, :count]) * (1 - rising)
        self._old = self._old[:, count:]
        return mixed
