"""Drives the renderings along a timeline."""

from collections.abc import Iterator

import numpy as np

from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.dsp.timing.extrapolation import starts_with_a_hit
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.timeline import CONTINUATION, Timeline
from tsmnet.models.hybrid.signal_path import SignalPath
from tsmnet.models.hybrid.stages.renderings import Renderings

MARGIN = 4608  # of source around any frame, in samples at 22,050 Hz and at speeds up to 4


def timeline_for(context: RenderContext) -> Timeline:
    source, reach = context.source, scaled(CONTINUATION, context.sample_rate)
    # A hit has no earlier phase to go on from, and is played like one that follows silence.
    if starts_with_a_hit(source.read(0, source.reach(reach))):
        return Timeline(context, is_capped=True)
    # Speed 1 before the start lets the output begin in the source's own phase.
    return Timeline(context, context.time_map.with_plain_lead_in(), is_capped=True)


class Feed:
    def __init__(self, path: SignalPath, timeline: Timeline) -> None:
        self._timeline = timeline
        self._margin = timeline.margin(scaled(MARGIN, timeline.sample_rate))
        self._source = AudioTrack(timeline.channels, start=self._place(0) - self._margin)
        start = self._place(timeline.lead)
        self._renderings = Renderings(path, self._source, timeline, timeline.sample_rate, start)
        self.rendered = self._renderings.rendered
        self.finish_short = self._renderings.finish_short  # is due after each turn

    def turns(self) -> Iterator[bool]:
        """Renders a second or two at a time, and says whether that was the last."""
        for horizon, is_end in self._timeline.horizons():
            stop = self._place(horizon) + self._margin
            self._source.append(self._timeline.read(self._source.stop, stop))
            self._renderings.advance(horizon, is_end=is_end)
            yield is_end

    def release(self, position: int) -> None:
        self._source.release(self._place(position) - self._margin)

    def _place(self, position: int) -> int:
        return int(self._timeline.source_at(np.array(position)))
