"""One piece of audio on its way through a model."""

import math
from dataclasses import dataclass
from functools import cached_property

from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.timing.time_map import AnyMap


@dataclass(frozen=True)
class RenderContext:
    source: StreamBuffer
    time_map: AnyMap
    sample_rate: int
    block: int  # output samples to work on at a time; it must not change the result

    @cached_property
    def margin_factor(self) -> float:
        """Margins in the source are laid out for speeds up to 4, and grow by this beyond it."""
        return max(1.0, self.time_map.top_speed / 4)

    def until(self, stop: int) -> int:
        """`stop`, or the output's length if the output ends before it."""
        self.source.reach(math.ceil(self.time_map.to_source(stop + 1)) + 1)
        if self.source.length is None:
            return stop
        return min(stop, self.time_map.output_length(self.source.length))
