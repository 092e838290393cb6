"""The two renderings that the networks choose between, kept in phase with each other."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.frames import Positions, scaled
from tsmnet.dsp.onsets import pin_to_attacks
from tsmnet.dsp.rotation import Vocoder, vocoded
from tsmnet.dsp.splice import Splicer
from tsmnet.dsp.timeline import Excerpt, Timeline
from tsmnet.tape import Tape

LONG, SHORT, COMPARED, REACH = 2304, 384, 320, 160  # the reach covers the period of a 70 Hz voice
FINEST_HOP, LONGEST_WINDOW = 32, 4096
APERIODIC, PERIODIC = 0.7, 0.9  # fits between which a frame goes from following to keeping shape
KEEP_SHAPE, KEEP_ATTACK = 0.5, 8.0  # against 1 for continuing the last frame
ATTACK_MARK = 2.0


@dataclass(frozen=True)
class Material:
    """A stretch of the timeline: all that the networks need, so that it can go to any thread."""

    long: Audio
    short: Audio
    source: Audio
    sample_rate: int
    step: int  # of the three arrays below, in samples
    centres: Positions  # in `source`
    speeds: Audio
    fits: Audio  # how periodic the source is, up to 1; ATTACK_MARK at an attack


class Renderings:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._channels = timeline, timeline.channels
        self._long = Tape(vocoded(timeline, LONG), timeline.channels)
        self._short = Tape(self._spliced(), timeline.channels + 1)

    def material(self, start: int, stop: int) -> Material:
        """Nothing before `start` can be asked for afterwards."""
        timeline, rate = self._timeline, self._timeline.sample_rate
        step = scaled(FINEST_HOP, rate)
        positions = np.arange(start, stop + 1, step)
        short, long = self._short.read(start, stop + 1), self._long.read(start, stop)
        centres = timeline.source_at(positions)
        source = timeline.excerpt(centres, scaled(LONGEST_WINDOW, rate) // 2 + 1)
        self._short.release(start)
        self._long.release(start)
        return Material(
            long,
            np.ascontiguousarray(short[:-1, :-1]),
            source.audio,
            rate,
            step,
            centres - source.start,
            timeline.speed_at(positions),
            short[-1, ::step].copy(),
        )

    def _spliced(self) -> Iterator[Audio]:
        """Short frames that keep a periodic waveform's shape, and elsewhere follow the long ones.

        Blends of renderings that are out of phase would cancel. An extra row carries the fits.
        """
        timeline, rate = self._timeline, self._timeline.sample_rate
        vocoder = Vocoder(self._channels, scaled(SHORT, rate))
        lengths = (vocoder.hop, scaled(COMPARED, rate), scaled(REACH, rate))
        splicer = Splicer(rate, *lengths, distance_cost=0.3, least_fit=0.6)
        waiting = np.zeros(0, np.float32)
        for centres in timeline.frame_runs(vocoder.hop):
            source = timeline.excerpt(
                timeline.source_at(centres), splicer.margin + 2 * vocoder.size
            )
            wanted, pinned, attacks = pin_to_attacks(timeline, centres, source, vocoder.size)
            taken, delays, fits = splicer(wanted, pinned, source)
            periodic = ((fits - APERIODIC) / (PERIODIC - APERIODIC)).clip(0, 1)
            pulls = np.stack([1 - periodic, KEEP_SHAPE * periodic, delays], 1)
            pulls[attacks], fits[attacks] = (0, KEEP_ATTACK, 0), ATTACK_MARK
            first = int(centres[0]) - vocoder.size // 2
            guide = Excerpt(self._long.read(first, int(centres[-1]) + vocoder.size // 2), first)
            audio = vocoder.run(centres, taken, source, guide, pulls)
            row, waiting = np.split(np.r_[waiting, fits.repeat(vocoder.hop)], [audio.shape[1]])
            yield np.vstack([audio, row])
