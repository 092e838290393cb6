"""The output's time axis with a lead-in and a lead-out, over a source that is continued."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.extrapolation import extrapolated
from tsmnet.dsp.render_context import RenderContext
from tsmnet.dsp.stft import Positions, scaled
from tsmnet.dsp.stream_buffer import StreamBuffer

RUN_SAMPLES = 1 << 17  # over all channels, in one run of frames
# In samples at 22,050 Hz:
LEAD = 3072  # rendered before and after the output
CONTINUATION = 6144  # predicted before and after the source


@dataclass(frozen=True)
class Excerpt:
    audio: Audio
    start: int


class Timeline:
    """Position 0 lies `lead` samples before the output, so its first sample is like any other."""

    def __init__(self, context: RenderContext) -> None:
        self.context = context
        self.sample_rate = context.sample_rate
        self.channels = context.source.channels
        self.lead = scaled(LEAD, context.sample_rate)
        self._continuation = scaled(CONTINUATION, context.sample_rate)
        self._source = StreamBuffer(extrapolated(context.source, self._continuation), self.channels)

    def until(self, stop: int) -> int:
        """`stop`, or the end of the lead-out if that comes first."""
        return min(stop, self.context.until(max(0, stop - 2 * self.lead)) + 2 * self.lead)

    def source_at(self, positions: Positions) -> Positions:
        mapped = self.context.time_map.to_source(positions - self.lead)
        return np.rint(mapped).astype(np.int64) + self._continuation

    def position_of(self, places: Positions) -> Positions:
        """The inverse of `source_at`."""
        mapped = self.context.time_map.to_output(places - self._continuation)
        return np.rint(mapped).astype(np.int64) + self.lead

    def speed_at(self, positions: Positions) -> Floats:
        return self.context.time_map.speed_at(positions - self.lead).astype(np.float32)

    def excerpt(self, centres: Positions, margin: int) -> Excerpt:
        """The source around these rising positions in it."""
        start = int(centres[0]) - margin
        return Excerpt(self._source.read(start, int(centres[-1]) + margin), start)

    def margin(self, samples: int) -> int:
        """For frames that look back at the one before them, which lies further off at speed."""
        return math.ceil(samples * self.context.haste)

    def release(self, position: int) -> None:
        """Nothing before this position of the timeline will be worked on again."""
        self._source.release(int(self.source_at(np.array(position))) - self._continuation)

    def frame_runs(self, hop: int) -> Iterator[Positions]:
        """The centres of all frames, a few seconds of them at a time."""
        most = int(RUN_SAMPLES / self.context.haste) // self.channels
        span = max(1, min(self.context.block, most) // hop) * hop
        for start in itertools.count(0, span):
            if (stop := self.until(start + span)) <= start:
                return
            yield np.arange(start, stop, hop)

    def output(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """A rendering of the timeline, without its lead-in."""
        position = 0
        for block in blocks:
            yield block[:, max(0, self.lead - position) :]
            position += block.shape[1]
            self.release(position - 8 * self.lead)


class OverlapAdd:
    """Collects frames that come in runs, and gives out what no later frame can reach."""

    def __init__(self, channels: int, size: int, hop: int) -> None:
        self._size = size
        self._hop = hop
        self._start = 0
        self._audio = np.zeros((channels, 0), np.float32)

    def open(self, centres: Positions) -> tuple[Audio, Positions]:
        """Audio to add these frames into, and their centres within it."""
        missing = centres[-1] + self._size // 2 - self._start - self._audio.shape[1]
        self._audio = np.pad(self._audio, ((0, 0), (0, missing)))
        return self._audio, centres - self._start

    def close(self) -> Audio:
        done, self._audio = np.split(
            self._audio, [max(0, self._audio.shape[1] - self._size + self._hop)], 1
        )
        self._start += done.shape[1]
        return done
