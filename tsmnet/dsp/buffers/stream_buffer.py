"""Random access to a stream of audio blocks, in bounded memory."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from tsmnet.arrays import Audio


class StreamBuffer:
    """Pulls blocks as far as a reader asks, and is silent before the start and after the end."""

    def __init__(self, blocks: Iterable[Audio], channels: int) -> None:
        self.channels = channels
        self.length: int | None = None  # known once the stream has ended
        self._blocks = iter(blocks)
        self._held: deque[Audio] = deque()
        self._start = self._stop = 0

    def reach(self, stop: int) -> int:
        """Pull up to `stop`; returns `stop`, or the length if the stream ends before it."""
        while self.length is None and self._stop < stop:
            block = next(self._blocks, None)
            if block is None:
                self.length = self._stop
            else:
                self._held.append(block)
                self._stop += block.shape[1]
        return min(stop, self._stop)

    def read(self, start: int, stop: int) -> Audio:
        """A copy of samples `start` to `stop`, which may lie outside the stream."""
        if max(start, 0) < self._start:
            raise IndexError(f"sample {start} was released; the buffer starts at {self._start}")
        self.reach(stop)
        is_inside = start >= 0 and stop <= self._stop
        audio = (np.empty if is_inside else np.zeros)((self.channels, stop - start), np.float32)
        position = self._start
        for block in self._held:
            low, high = max(start, position), min(stop, position + block.shape[1])
            if low < high:
                audio[:, low - start : high - start] = block[:, low - position : high - position]
            position += block.shape[1]
        return audio

    def skip(self, place: int) -> None:
        """Pulls toward this sample, without holding all that lies before it."""
        for step in range(0, place, 1 << 20):
            if self.reach(step) < step:
                return
            self.release(step)

    def release(self, before: int) -> None:
        """Promise not to read before this sample again."""
        while self._held and self._start + self._held[0].shape[1] <= before:
            self._start += self._held.popleft().shape[1]
