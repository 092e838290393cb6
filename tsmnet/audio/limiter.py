"""Keeps peaks within full scale, because stretching can raise them by a few dB."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.tape import Tape

RAMP_SECONDS = 0.01
BLOCK = 1 << 16


class Limiter:
    """Turns all channels down together, smoothly, around each over, and leaves the rest alone."""

    def __init__(self, sample_rate: int) -> None:
        self._reach = 2 * math.ceil(RAMP_SECONDS * sample_rate / 2)
        self.peak = 0.0

    @property
    def reduction_db(self) -> float:
        return 20 * math.log10(max(self.peak, 1))

    def __call__(self, blocks: Iterable[Audio], channels: int) -> Iterator[Audio]:
        tape, margin, start = Tape(blocks, channels), 2 * self._reach, 0
        while (stop := tape.reach(start + BLOCK)) > start:
            audio = tape.read(start - margin, stop + margin)
            peak = max(float(audio.max()), -float(audio.min()))
            self.peak = max(self.peak, peak)
            yield (audio if peak <= 1 else self._limited(audio))[:, margin:-margin]
            tape.release(stop - margin)
            start = stop

    def _limited(self, audio: Audio) -> Audio:
        from scipy.ndimage import maximum_filter1d, uniform_filter1d

        # Holding each cut for as long as the smoothing reaches keeps it deep enough at the peak.
        cut = maximum_filter1d(1 - 1 / np.maximum(np.abs(audio).max(0), 1), 2 * self._reach + 1)
        for _ in range(2):
            cut = uniform_filter1d(cut, self._reach + 1)
        return np.clip(audio * (1 - cut), -1, 1)
