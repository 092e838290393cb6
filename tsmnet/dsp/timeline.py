"""The output's time axis with a lead-in and a lead-out, over a source that is continued."""

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.edges import continued
from tsmnet.dsp.frames import Positions, scaled
from tsmnet.models.base import Passage, StretchModel
from tsmnet.tape import Tape

RUN_SAMPLES = 1 << 17
LEAD, CONTINUATION = 3072, 6144  # in samples at 22,050 Hz


@dataclass(frozen=True)
class Excerpt:
    audio: Audio
    start: int


class Timeline:
    """Position 0 lies `lead` samples before the output, so its first sample is like any other."""

    def __init__(self, passage: Passage) -> None:
        self.passage, self.sample_rate = passage, passage.sample_rate
        self.channels, self.lead = passage.source.channels, scaled(LEAD, passage.sample_rate)
        self._continuation = scaled(CONTINUATION, passage.sample_rate)
        self._source = Tape(continued(passage.source, self._continuation), self.channels)

    def until(self, stop: int) -> int:
        """`stop`, or the end of the lead-out if that comes first."""
        return min(stop, self.passage.until(max(0, stop - 2 * self.lead)) + 2 * self.lead)

    def source_at(self, positions: Positions) -> Positions:
        mapped = self.passage.time_map.to_source(positions - self.lead)
        return np.rint(mapped).astype(np.int64) + self._continuation

    def position_of(self, places: Positions) -> Positions:
        """The inverse of `source_at`."""
        mapped = self.passage.time_map.to_output(places - self._continuation)
        return np.rint(mapped).astype(np.int64) + self.lead

    def speed_at(self, positions: Positions) -> Audio:
        return self.passage.time_map.speed_at(positions - self.lead).astype(np.float32)

    def excerpt(self, centres: Positions, margin: int) -> Excerpt:
        """The source around these rising positions in it."""
        start = int(centres[0]) - margin
        return Excerpt(self._source.read(start, int(centres[-1]) + margin), start)

    def release(self, position: int) -> None:
        """Nothing before this position of the timeline will be worked on again."""
        self._source.release(int(self.source_at(np.array(position))) - self._continuation)

    def frame_runs(self, hop: int) -> Iterator[Positions]:
        """The centres of all frames, a few seconds of them at a time."""
        span = max(1, min(self.passage.block, RUN_SAMPLES // self.channels) // hop) * hop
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


class Overlap:
    """Collects frames that come in runs, and gives out what no later frame can reach."""

    def __init__(self, channels: int, size: int, hop: int) -> None:
        self._size, self._hop = size, hop
        self._start, self._audio = 0, np.zeros((channels, 0), np.float32)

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


class TimelineModel(StretchModel):
    """A model that works at the audio's own sample rate, on the CPU."""

    def context(self, sample_rate: int) -> int:
        return 0  # the timeline keeps its own copy of the source

    def render(self, passage: Passage) -> Iterator[Audio]:
        timeline = Timeline(passage)
        return timeline.output(self.render_timeline(timeline))

    @abstractmethod
    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        """Audio from position 0 of the timeline until past the output's end."""
