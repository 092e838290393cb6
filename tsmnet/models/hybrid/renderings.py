"""The two renderings that the networks choose between, kept in phase with each other."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.onsets import pin_to_attacks
from tsmnet.dsp.phase_vocoder import DELAY, FOLLOW_GUIDE, KEEP_SHAPE, PhaseVocoder, phase_vocode
from tsmnet.dsp.stft import OVERLAP, Positions, scaled
from tsmnet.dsp.stream_buffer import StreamBuffer
from tsmnet.dsp.timeline import Excerpt, Timeline
from tsmnet.dsp.wsola import WsolaAligner

# In samples at 22,050 Hz:
LONG_WINDOW = 2304
SHORT_WINDOW = 384
COMPARED = 320  # the length that WSOLA correlates
REACH = 160  # either way, which covers the period of a 70 Hz voice
FINEST_HOP = 32  # of any network
LONGEST_WINDOW = 4096  # of any network

DISTANCE_COST = 0.3  # high, so that a frame strays from the time map only for a clear gain
LEAST_FIT = 0.6  # a worse match is chance, as in noise
APERIODIC, PERIODIC = 0.7, 0.9  # fits between which a frame goes from following to keeping shape
SHAPE_PULL, ATTACK_PULL = 0.5, 8.0  # against 1 for continuing the last frame
ATTACK_MARK = 2.0  # no true fit is above 1


@dataclass(frozen=True)
class RenderedBlock:
    """A stretch of the timeline: all that the networks need, so that it can go to any thread."""

    long: Audio
    short: Audio
    source: Audio
    sample_rate: int
    step: int  # of the three arrays below, in samples
    centres: Positions  # in `source`
    speeds: Floats
    fits: Floats  # how periodic the source is, up to 1; ATTACK_MARK at an attack


class Renderings:
    """The long rendering is a phase vocoder's; the short one is WSOLA's, with vocoded phases."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._long = StreamBuffer(phase_vocode(timeline, LONG_WINDOW), timeline.channels)
        self._short = StreamBuffer(self._render_short(), timeline.channels)
        self._fits = np.zeros(0, np.float32)  # of the short frames from `_first_fit` on
        self._first_fit = 0
        self._short_hop = scaled(SHORT_WINDOW, timeline.sample_rate) // OVERLAP

    def block(self, start: int, stop: int) -> RenderedBlock:
        """Nothing before `start` can be asked for afterwards."""
        timeline = self._timeline
        step = scaled(FINEST_HOP, timeline.sample_rate)
        positions = np.arange(start, stop + 1, step)
        fits = self._fits_at(positions, self._short.reach(stop + 1))
        short = self._short.read(start, stop)
        long = self._long.read(start, stop)
        centres = timeline.source_at(positions)
        source = timeline.excerpt(centres, scaled(LONGEST_WINDOW, timeline.sample_rate) // 2 + 1)
        self._short.release(start)
        self._long.release(start)
        return RenderedBlock(
            long=long,
            short=short,
            source=source.audio,
            sample_rate=timeline.sample_rate,
            step=step,
            centres=centres - source.start,
            speeds=timeline.speed_at(positions),
            fits=fits,
        )

    def _fits_at(self, positions: Positions, rendered: int) -> Floats:
        """Zero from sample `rendered` on. Forgets the fits before the first position."""
        first = int(positions[0]) // self._short_hop
        self._fits = self._fits[first - self._first_fit :]
        self._first_fit = first
        fits = np.zeros(len(positions), np.float32)
        known = positions[positions < rendered]
        fits[: len(known)] = self._fits[known // self._short_hop - first]
        return fits

    def _render_short(self) -> Iterator[Audio]:
        """Short frames that keep a periodic waveform's shape, and elsewhere follow the long ones.

        Blends of renderings that are out of phase would cancel.
        """
        timeline = self._timeline
        sample_rate = timeline.sample_rate
        vocoder = PhaseVocoder(timeline.channels, scaled(SHORT_WINDOW, sample_rate))
        aligner = WsolaAligner(
            sample_rate,
            hop=vocoder.hop,
            compared=scaled(COMPARED, sample_rate),
            reach=scaled(REACH, sample_rate),
            distance_cost=DISTANCE_COST,
            least_fit=LEAST_FIT,
        )
        margin = timeline.margin(aligner.margin + 2 * vocoder.size)
        for centres in timeline.frame_runs(vocoder.hop):
            source = timeline.excerpt(timeline.source_at(centres), margin)
            wanted, pinned, attacks = pin_to_attacks(timeline, centres, source, vocoder.size)
            taken, delays, fits = aligner(wanted, pinned, source)
            periodic = ((fits - APERIODIC) / (PERIODIC - APERIODIC)).clip(0, 1)
            pulls = np.zeros((len(centres), 3), np.float32)
            pulls[:, FOLLOW_GUIDE] = np.where(attacks, 0, 1 - periodic)
            pulls[:, KEEP_SHAPE] = np.where(attacks, ATTACK_PULL, SHAPE_PULL * periodic)
            pulls[:, DELAY] = np.where(attacks, 0, delays)
            fits[attacks] = ATTACK_MARK
            self._fits = np.concatenate([self._fits, fits])
            first = int(centres[0]) - vocoder.size // 2
            guide = Excerpt(self._long.read(first, int(centres[-1]) + vocoder.size // 2), first)
            yield vocoder.run(centres, taken, source, guide=guide, pulls=pulls)
