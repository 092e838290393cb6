"""The base of the models that are built on `tsmnet.dsp`."""

from abc import abstractmethod
from collections.abc import Iterator

from tsmnet.arrays import Audio
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.timeline import Timeline
from tsmnet.models.base import StretchModel


class TimelineModel(StretchModel):
    """A model that works at the audio's own sample rate, on the CPU."""

    def render(self, context: RenderContext) -> Iterator[Audio]:
        timeline = self.timeline(context)
        return timeline.output(self.render_timeline(timeline))

    def timeline(self, context: RenderContext) -> Timeline:
        return Timeline(context)

    @abstractmethod
    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        """Audio from position 0 of the timeline until past the output's end."""
