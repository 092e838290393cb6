"""The two classic stretchers that the paper compares itself with. They have no weights."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.phase_vocoder import PhaseVocoder
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.stft import Positions, cut_frames, hann, scaled
from tsmnet.dsp.timing.timeline import Timeline
from tsmnet.dsp.wsola import WsolaAligner
from tsmnet.models.base import Settings
from tsmnet.models.timeline_model import TimelineModel

VOCODER_WINDOW, WSOLA_WINDOW, WSOLA_REACH = 2048, 1024, 256  # in samples at 22,050 Hz
WSOLA_DISTANCE_COST = 0.02  # enough to choose the nearest of equally good places
WSOLA_LEAST_FIT = 0.01  # only silence fits worse


class PhaseVocoderConfig(Settings):
    architecture: Literal["phase-vocoder"] = "phase-vocoder"


class PhaseVocoderModel(TimelineModel):
    """Phase-locked, with a window of 93 ms."""

    config_type = PhaseVocoderConfig

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        vocoder = PhaseVocoder(timeline.channels, scaled(VOCODER_WINDOW, timeline.sample_rate))

        def add(centres: Positions) -> None:
            taken = timeline.source_at(centres)
            source = timeline.excerpt(taken, timeline.margin(2 * vocoder.size))
            vocoder.play(centres, vocoder.rotated(taken, source))

        return _overlapped(timeline, vocoder.output, add)


class WsolaConfig(Settings):
    architecture: Literal["wsola"] = "wsola"


class WsolaModel(TimelineModel):
    """Half-overlapping frames of 46 ms, each moved by up to 12 ms to where it fits best."""

    config_type = WsolaConfig

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        size, reach = (scaled(n, timeline.sample_rate) for n in (WSOLA_WINDOW, WSOLA_REACH))
        hop = size // 2
        aligner = WsolaAligner(
            timeline.sample_rate,
            hop=hop,
            compared=size,
            reach=reach,
            distance_cost=WSOLA_DISTANCE_COST,
            least_fit=WSOLA_LEAST_FIT,
        )
        output = OverlapAdd(timeline.channels, size, hop)

        def add(centres: Positions) -> None:
            wanted = timeline.source_at(centres)
            source = timeline.excerpt(wanted, timeline.margin(aligner.margin))
            taken = aligner(wanted, np.zeros(len(wanted), bool), source).places
            frames = cut_frames(source.audio, taken - source.start - hop, np.ones(size, np.float32))
            output.add_waveforms(centres, frames, hann(size))

        return _overlapped(timeline, output, add)


def _overlapped(
    timeline: Timeline, output: OverlapAdd, add: Callable[[Positions], None]
) -> Iterator[Audio]:
    for horizon, _ in timeline.horizons():
        done = output.stop
        if len(centres := output.due(horizon)):
            add(centres)
            yield output.take(done)
