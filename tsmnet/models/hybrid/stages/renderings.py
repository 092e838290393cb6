"""The two renderings that the networks choose between, and what drives them along a timeline."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp import bass
from tsmnet.dsp.attacks.attack_map import LONG_AGO, AttackMap
from tsmnet.dsp.attacks.onsets import CELL, is_just_before, pin_to_attacks
from tsmnet.dsp.bass import BassVocoder
from tsmnet.dsp.buffers.track import AudioTrack, Excerpt, Track
from tsmnet.dsp.partials import AIM, NO_GUIDE, PartialVocoder
from tsmnet.dsp.phase_vocoder import FOLLOW_GUIDE, PhaseVocoder
from tsmnet.dsp.spectra.fft import analyse, planes_shape
from tsmnet.dsp.spectra.stft import Positions, hann, scaled
from tsmnet.dsp.texture import Texture
from tsmnet.dsp.timing.extrapolation import starts_with_a_hit
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.time_map import SampleMap
from tsmnet.dsp.timing.timeline import CONTINUATION, Timeline
from tsmnet.dsp.wsola import WsolaAligner
from tsmnet.models.hybrid.config import LIVE_HOP, SignalPath
from tsmnet.models.hybrid.stages.marks import (
    DRIFT,
    FIT,
    FRACTION,
    IS_ATTACK,
    IS_GUIDED,
    IS_UNBROKEN,
    MARK_STEP,
    MARKS,
    NOISINESS,
    OFFSET,
    PLACE,
    SPEED,
    set_aims,
    short_pulls,
)

# In samples at 22,050 Hz:
SHORT_WINDOW = 384
COMPARED = 320  # the length that WSOLA correlates
REACH = 160  # either way, which covers the period of a 70 Hz voice
CAUSAL_MARKS = LIVE_HOP + SHORT_WINDOW // 2  # that are known beyond a live gate's last frame
ONSET_MARGIN = 4 * CELL  # of source, in which no onset is found yet
FORESIGHT = bass.WINDOW // 2 + 512  # a bass frame must know its attacks, and what replaces them

DISTANCE_COST = 0.3  # high, so that a frame strays from the time map only for a clear gain
LEAST_FIT = 0.6  # a worse match is chance, as in noise
MARGIN = 4608  # of source around any frame, in samples at 22,050 Hz and at speeds up to 4


@dataclass(frozen=True)
class Rendered:
    """All that the networks need, along the output's positions."""

    source: AudioTrack
    long: AudioTrack
    held: AudioTrack  # the part of the long rendering that is held partials
    short: AudioTrack
    # Every `step` samples: the place in the source, the speed, and what WSOLA found there.
    marks: Track
    sample_rate: int

    @property
    def step(self) -> int:
        return scaled(MARK_STEP, self.sample_rate)


class Renderings:
    """The long rendering is a phase vocoder's; the short one is WSOLA's, with vocoded phases."""

    def __init__(
        self,
        path: SignalPath,
        source: AudioTrack,
        even: SampleMap,
        sample_rate: int,
        predicted: int = LONG_AGO,
    ) -> None:
        """The source is real from the place `predicted` on."""
        channels = len(source.held[0])
        self._is_causal = path.is_causal
        self._source = source
        self._even = even
        foresight = 0 if path.is_causal else FORESIGHT
        time_map = AttackMap(even, source, path.attack_zone, sample_rate, foresight, predicted)
        self._time_map = time_map
        long_hop = scaled(path.long_hop, sample_rate) if path.long_hop else None
        size = scaled(path.long_window, sample_rate)
        self._long = PartialVocoder(channels, size, sample_rate, long_hop)
        # Of the source in the long frames, from when the texture hears them until they are played.
        self._spectra = Track(*planes_shape(channels, size), is_zeroed=False)
        self._short = PhaseVocoder(channels, scaled(SHORT_WINDOW, sample_rate))
        self._bass = (
            None if path.is_causal else BassVocoder(source, time_map, self._aims, sample_rate)
        )
        self._texture = Texture(
            time_map, size, self._long.hop, sample_rate, is_causal=path.is_causal
        )
        self._aligner = WsolaAligner(
            sample_rate,
            hop=self._short.hop,
            compared=scaled(COMPARED, sample_rate),
            reach=scaled(REACH, sample_rate),
            distance_cost=DISTANCE_COST,
            least_fit=LEAST_FIT,
            climbs=True,
        )
        self._short_work = deque[Callable[[], None]]()
        self._moments = np.zeros(0, np.int64)  # the positions of the sharp attacks
        self._next_short = 0  # the first centre that is not yet among that work
        marks = Track(len(MARKS), dtype=np.float64)
        self.rendered = Rendered(
            source, self._long.output, self._long.held, self._short.output, marks, sample_rate
        )

    def advance(self, horizon: int, *, is_end: bool = False, arrived: int | None = None) -> None:
        """Renders the frames before `horizon` that have their guides.

        The short frames are placed first, because the long ones aim at their waveform. They are
        played last, by `finish_short`, because some follow the long ones. A live model has no
        guides, and renders until all before `horizon` is final. A live stream says how far its
        source has `arrived`.
        """
        long, short, marks = self._long.output, self._short.output, self.rendered.marks
        beyond = self._is_causal and not is_end
        long_limit, short_limit = (horizon + beyond * one.size // 2 for one in (long, short))
        # No frame lies further beyond the horizon, with the attacks that it holds.
        self._time_map.advance(horizon + short.size, arrived)
        self._moments = self._time_map.position_of(self._time_map.sharp_attacks)
        if len(centres := np.arange(self._spectra.stop * long.hop, long_limit, long.hop)):
            self._listen(centres)
        if len(centres := np.arange(marks.stop * self.rendered.step, short_limit, short.hop)):
            self._place_short(centres)
        if self._bass:
            self._bass.advance(horizon, is_end=is_end)
            long_limit = horizon if is_end else self._bass.stop - long.size // 2 + 1
        if len(centres := long.due(long_limit)):
            self._render_long(centres)
        if is_end:
            self._long.close(horizon)
        elif self._bass:
            short_limit = long.stop - short.size // 2 + 1
        if len(centres := np.arange(self._next_short, short_limit, short.hop)):
            self._next_short = int(centres[-1]) + short.hop
            table, first = marks.held
            found = table[centres // self.rendered.step - first]
            audio = self._source.excerpt(), long.excerpt()
            self._short_work.append(partial(self._play_short, centres, found, *audio))
        if is_end:
            self._short_work.append(partial(short.close, horizon))
            count = horizon // self.rendered.step + 1
            marks.append(self._next_marks(max(0, count - marks.stop))[0])
            marks.close(count)

    def finish_short(self) -> None:
        """One other thread may do this during `advance`, which evens out the work of two."""
        while self._short_work:
            self._short_work.popleft()()

    def _listen(self, centres: Positions) -> None:
        first, stop = self._spectra.stop, self._spectra.stop + len(centres)
        taken, spectra = self._time_map.source_at(centres), self._spectra.opened(first, stop)
        analyse(self._source.excerpt(), taken, hann(self._long.size), spectra)
        self._spectra.stop = stop
        self._texture.listen(centres, spectra)

    def _render_long(self, centres: Positions) -> None:
        taken, size = self._time_map.source_at(centres), self._long.size
        guide = self._bass.guide(centres, size) if self._bass else NO_GUIDE
        aims = self._aims(centres, taken, size)
        first = int(centres[0]) // self._long.hop
        spectra = self._spectra.between(first, first + len(centres))
        self._long.render(centres, taken, self._source.excerpt(), aims, spectra, guide)
        self._spectra.release(first + len(centres))

    def _aims(self, centres: Positions, taken: Positions, size: int) -> np.ndarray:
        (table, first), step = self.rendered.marks.held, self.rendered.step
        attacks = self._time_map.sharp_attacks
        aims = np.zeros(len(centres), AIM)
        set_aims(
            aims,
            table,
            centres // step - first,
            taken - centres,
            taken,
            attacks,
            attacks - self._moments,
            half=size // 2,
            recent=self._long.size // 2 // step - 1,
        )
        return aims

    def _place_short(self, centres: Positions) -> None:
        """Short frames that keep the waveform's shape where it is periodic, a hit or a texture."""
        source, size, hop = self._source.excerpt(), self._short.size, self._short.hop
        every = hop // self.rendered.step
        marks, evens, even_speeds = self._next_marks(len(centres) * every)
        # By column, so that what is found for a frame goes into all of its marks.
        found = marks.reshape(-1, every, len(MARKS)).T
        wanted, speeds = marks[::every, PLACE].astype(np.int64), even_speeds[::every].copy()
        onsets, moments = self._time_map.sharp_attacks, self._moments
        wanted, pinned, found[IS_ATTACK] = pin_to_attacks(
            centres, wanted, onsets, moments, size // 2
        )
        found[NOISINESS] = noisiness = self._texture.noisiness(centres)
        drifted = self._texture.drifted(
            wanted, pinned, noisiness, evens[::every].copy(), speeds, size=size, hop=hop
        )
        found[DRIFT] = drifted - wanted
        found[PLACE] += found[DRIFT]
        # Or the search could move a frame onto an attack, and play it early.
        pinned |= is_just_before(onsets, drifted, size // 2 + self._aligner.reach)
        taken, found[FRACTION], found[FIT], found[IS_UNBROKEN] = self._aligner(
            drifted, pinned, source
        )
        found[OFFSET] = taken - centres
        # When speeding up, a blend of unrelated noise would lose level.
        found[IS_GUIDED] = (speeds > 1) & (not self._is_causal)
        self.rendered.marks.append(marks)

    def _play_short(
        self, centres: Positions, marks: np.ndarray, source: Excerpt, long: Excerpt
    ) -> None:
        taken, pulls = centres + marks[:, OFFSET].astype(np.int64), short_pulls(marks)
        guided = centres[pulls[:, FOLLOW_GUIDE] != 0]
        guide = analyse(long, guided, hann(self._short.size)) if len(guided) else None
        self._short.play(centres, self._short.rotated(taken, source, pulls, guide))

    def _next_marks(self, count: int) -> tuple[np.ndarray, np.ndarray, Floats]:
        """With only their places and speeds; and the even map's places and speeds there."""
        first, step = self.rendered.marks.stop, self.rendered.step
        positions = np.arange(first * step, (first + count) * step, step)
        evens, speeds = self._even.to_source(positions), self._even.speed_at(positions)
        places, slopes = self._time_map.bent(evens)
        marks = np.zeros((count, len(MARKS)))
        marks[:, PLACE], marks[:, SPEED] = places, speeds * slopes
        return marks, evens, speeds


def timeline_for(context: RenderContext) -> Timeline:
    source, reach = context.source, scaled(CONTINUATION, context.sample_rate)
    # A hit has no earlier phase to go on from, and is played like one that follows silence.
    if starts_with_a_hit(source.read(0, source.reach(reach))):
        return Timeline(context, is_capped=True)
    # Speed 1 before the start lets the output begin in the source's own phase.
    return Timeline(context, context.time_map.with_plain_lead_in(), is_capped=True)


class TimelineRenderer:
    def __init__(self, path: SignalPath, timeline: Timeline) -> None:
        self._timeline = timeline
        self._margin = timeline.margin(scaled(MARGIN, timeline.sample_rate))
        first, start = timeline.source_at(np.array([0, timeline.lead])).tolist()
        self._source = AudioTrack(timeline.channels, start=first - self._margin)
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
