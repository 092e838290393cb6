"""The two classic stretchers that the paper compares itself with. They have no weights."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.phase_vocoder import phase_vocode
from tsmnet.dsp.stft import add_frames, cut_frames, hann, scaled
from tsmnet.dsp.timeline import OverlapAdd, Timeline
from tsmnet.dsp.wsola import WsolaAligner
from tsmnet.models.base import Settings
from tsmnet.models.timeline_model import TimelineModel

WSOLA_WINDOW, WSOLA_REACH = 1024, 256  # in samples at 22,050 Hz
WSOLA_DISTANCE_COST = 0.02  # enough to choose the nearest of equally good places
WSOLA_LEAST_FIT = 0.01  # only silence fits worse


class PhaseVocoderConfig(Settings):
    architecture: Literal["phase-vocoder"] = "phase-vocoder"


class PhaseVocoderModel(TimelineModel):
    """Phase-locked, with a window of 93 ms."""

    config_type = PhaseVocoderConfig

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        return phase_vocode(timeline)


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
        overlap = OverlapAdd(timeline.channels, size, hop)
        for centres in timeline.frame_runs(hop):
            wanted = timeline.source_at(centres)
            source = timeline.excerpt(wanted, timeline.margin(aligner.margin))
            taken, _, _ = aligner(wanted, np.zeros(len(wanted), bool), source)
            starts = taken - source.start - hop
            audio, places = overlap.open(centres)
            add_frames(
                cut_frames(source.audio, starts, np.ones(size, np.float32)),
                places - hop,
                hann(size),
                audio,
            )
            yield overlap.close()
