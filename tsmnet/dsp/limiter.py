"""Keeps peaks within full scale, because stretching can raise them by a few dB."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer

RAMP_SECONDS = 0.01
BLOCK = 1 << 16


class Limiter:
    """Turns all channels down together, smoothly, around each over, and leaves the rest alone."""

    def __init__(self, sample_rate: int, block: int = BLOCK) -> None:
        self._block = block
        self._reach = 2 * math.ceil(RAMP_SECONDS * sample_rate / 2)
        self.peak = 0.0

    @property
    def reduction_db(self) -> float:
        return 20 * math.log10(max(self.peak, 1))

    def __call__(self, blocks: Iterable[Audio], channels: int) -> Iterator[Audio]:
        source = StreamBuffer(blocks, channels)
        margin = 2 * self._reach
        start = 0
        while (stop := source.reach(start + self._block)) > start:
            audio = source.read(start - margin, stop + margin)
            peak = max(float(audio.max()), -float(audio.min()))
            self.peak = max(self.peak, peak)
            yield (audio if peak <= 1 else self._limited(audio))[:, margin:-margin]
            source.release(stop - margin)
            start = stop

    def on_a_loop(self, audio: Audio) -> Audio:
        """The gain joins up as the audio does."""
        margin = 4 * self._reach
        wrapped = np.pad(audio, ((0, 0), (margin, margin)), "wrap")
        return np.concatenate(list(self([wrapped], len(audio))), 1)[:, margin:-margin]

    def _limited(self, audio: Audio) -> Audio:
        # Holding each cut for as long as the smoothing reaches keeps it deep enough at the peak.
        cut = _moving_maximum(1 - 1 / np.maximum(np.abs(audio).max(0), 1), self._reach)
        for _ in range(2):
            cut = _moving_mean(cut, self._reach // 2)
        return np.clip(audio * (1 - cut), -1, 1)


def _moving_maximum(values: Floats, reach: int) -> Floats:
    """Over `reach` samples to either side. The span doubles with each pass."""
    held = np.pad(values, reach)
    span = 1
    while step := min(span, 2 * reach + 1 - span):
        held = np.maximum(held[:-step], held[step:])
        span += step
    return held


def _moving_mean(values: Floats, reach: int) -> Floats:
    sums = np.pad(values, (reach + 1, reach)).cumsum(dtype=np.float64)
    span = 2 * reach + 1
    return ((sums[span:] - sums[:-span]) / span).astype(np.float32)
