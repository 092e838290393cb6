"""The two classic stretchers that the paper compares itself with. They have no weights."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.frames import add_frames, cut_frames, hann, scaled
from tsmnet.dsp.rotation import vocoded
from tsmnet.dsp.splice import Splicer
from tsmnet.dsp.timeline import Overlap, Timeline, TimelineModel
from tsmnet.models.base import Settings

WSOLA_WINDOW, WSOLA_REACH = 1024, 256  # in samples at 22,050 Hz


class VocoderConfig(Settings):
    architecture: Literal["phase-vocoder"] = "phase-vocoder"


class PhaseVocoder(TimelineModel):
    """Phase-locked, with a window of 93 ms."""

    config_type = VocoderConfig

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        return vocoded(timeline)


class WsolaConfig(Settings):
    architecture: Literal["wsola"] = "wsola"


class Wsola(TimelineModel):
    """Half-overlapping frames of 46 ms, each moved by up to 12 ms to where it fits best."""

    config_type = WsolaConfig

    def render_timeline(self, timeline: Timeline) -> Iterator[Audio]:
        size, reach = (scaled(n, timeline.sample_rate) for n in (WSOLA_WINDOW, WSOLA_REACH))
        hop = size // 2
        splicer = Splicer(
            timeline.sample_rate, hop, size, reach, distance_cost=0.02, least_fit=0.01
        )
        overlap = Overlap(timeline.channels, size, hop)
        for centres in timeline.frame_runs(hop):
            wanted = timeline.source_at(centres)
            source = timeline.excerpt(wanted, splicer.margin)
            starts = splicer(wanted, np.zeros(len(wanted), bool), source)[0] - source.start - hop
            audio, places = overlap.open(centres)
            add_frames(
                cut_frames(source.audio, starts, np.ones(size, np.float32)),
                places - hop,
                hann(size),
                audio,
            )
            yield overlap.close()
