"""The output's time axis with a lead-in and a lead-out, over a source that is continued."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.spectra.stft import Positions, scaled
from tsmnet.dsp.timing.extrapolation import extrapolated
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.time_map import AnyMap, SampleMap

RUN_SAMPLES = 1 << 17  # over all channels, in one run of frames
# In samples at 22,050 Hz:
LEAD = 3072  # rendered before and after the output
CONTINUATION = 6144  # predicted before and after the source


class Timeline(SampleMap):
    """Position 0 lies `lead` samples before the output, so its first sample is like any other."""

    def __init__(
        self, context: RenderContext, time_map: AnyMap | None = None, *, is_capped: bool = False
    ) -> None:
        """`time_map` is followed in place of the context's, which still sets the length."""
        self.context = context
        self.sample_rate = context.sample_rate
        self.channels = context.source.channels
        self.lead = scaled(LEAD, context.sample_rate)
        self._time_map = time_map or context.time_map
        self._continuation = scaled(CONTINUATION, context.sample_rate)
        continued = extrapolated(context.source, self._continuation, is_capped=is_capped)
        self._source = StreamBuffer(continued, self.channels)

    def until(self, stop: int) -> int:
        """`stop`, or the end of the lead-out if that comes first."""
        return min(stop, self.context.until(max(0, stop - 2 * self.lead)) + 2 * self.lead)

    def to_source(self, positions: Positions) -> np.ndarray:
        return self._time_map.to_source(positions - self.lead) + self._continuation

    def to_output(self, places: np.ndarray) -> np.ndarray:
        return self._time_map.to_output(places - self._continuation) + self.lead

    def speed_at(self, positions: Positions) -> Floats:
        return self._time_map.speed_at(positions - self.lead).astype(np.float32)

    def excerpt(self, centres: Positions, margin: int) -> Excerpt:
        """The source around these rising positions in it."""
        start, stop = int(centres[0]) - margin, int(centres[-1]) + margin
        return Excerpt(self.read(start, stop), start, stop - start)

    def read(self, start: int, stop: int) -> Audio:
        return self._source.read(start, stop)

    def margin(self, samples: int) -> int:
        """For frames that look back at the one before them, which lies further off at speed."""
        return math.ceil(samples * self.context.margin_factor)

    def release(self, position: int) -> None:
        """Nothing before this position of the timeline will be worked on again."""
        self._source.release(int(self.source_at(np.array(position))) - self._continuation)

    def horizons(self) -> Iterator[tuple[int, bool]]:
        """Positions to work up to, a second or two apart, and whether each is the end."""
        most = int(RUN_SAMPLES / self.context.margin_factor) // self.channels
        span = max(1, min(self.context.block, most))
        for horizon in itertools.count(span, span):
            end = self.until(horizon + span // 4 + 1)  # a short rest is not worth a turn
            if end <= horizon + span // 4:
                yield end, True
                return
            yield horizon, False

    def output(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """A rendering of the timeline, without its lead-in."""
        position = 0
        for block in blocks:
            yield block[:, max(0, self.lead - position) :]
            position += block.shape[1]
            self.release(position - 8 * self.lead)
