"""The two renderings that the networks choose between."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.attacks.clock import AttackClock
from tsmnet.dsp.attacks.onsets import CELL, QUIET_CELLS, find_onsets, is_just_before, pin_to_attacks
from tsmnet.dsp.bass import BassVocoder, falling
from tsmnet.dsp.buffers.track import AudioTrack, Excerpt, Track
from tsmnet.dsp.deep_tones import DeepTones
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.phase_vocoder import DELAY, FOLLOW_GUIDE, KEEP_SHAPE, PhaseVocoder
from tsmnet.dsp.spectra.fft import analyse
from tsmnet.dsp.spectra.stft import Positions, hann, scaled
from tsmnet.dsp.texture import Texture
from tsmnet.dsp.timing.timeline import Clock, EvenClock
from tsmnet.dsp.wsola import WsolaAligner
from tsmnet.models.hybrid.signal_path import LIVE_HOP, SignalPath

# In samples at 22,050 Hz:
SHORT_WINDOW = 384
COMPARED = 320  # the length that WSOLA correlates
REACH = 160  # either way, which covers the period of a 70 Hz voice
MARK_STEP = 32  # the finest hop of any network
CAUSAL_MARKS = LIVE_HOP + SHORT_WINDOW // 2  # that are known beyond a live gate's last frame
ONSET_MARGIN = 4 * CELL  # of source, in which no onset is found yet

HANDOVER_HZ = 250, 400  # from the bass vocoder, whose phases the long one follows there
BASS_PULL = 8.0
DISTANCE_COST = 0.3  # high, so that a frame strays from the time map only for a clear gain
LEAST_FIT = 0.6  # a worse match is chance, as in noise
APERIODIC, PERIODIC = 0.7, 0.9  # fits between which a frame goes from following to keeping shape
SHAPE_PULL, ATTACK_PULL = 0.5, 8.0  # against 1 for continuing the last frame
LEAST_JUMP = 5.0
EXACT, EXACT_PULL = 0.95, 8.0  # so close a fit is spliced as it is: any rotation would raise peaks
TEXTURE_PULL = 2.0  # toward the shape, which keeps each clap of a texture sharp

# The columns of the marks. A place includes its drift, which is 0 outside textures.
MARKS = ("place", "drift", "speed", "fit", "noisiness", "is_attack", "is_unbroken", "is_deep")
PLACE, DRIFT, SPEED, FIT, NOISINESS, IS_ATTACK, IS_UNBROKEN, IS_DEEP = range(len(MARKS))


@dataclass(frozen=True)
class Rendered:
    """All that the networks need, along the output's positions."""

    source: AudioTrack
    long: AudioTrack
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
        self, path: SignalPath, source: AudioTrack, even: EvenClock, sample_rate: int
    ) -> None:
        channels = len(source.held[0])
        self._path = path
        self._source = source
        self._even = even
        zone = path.attack_zone
        self._bent = AttackClock(even, source, zone, sample_rate) if zone else None
        self._clock: Clock = self._bent or even
        self._sample_rate = sample_rate
        long_hop = scaled(path.long_hop, sample_rate) if path.long_hop else None
        self._long = PhaseVocoder(channels, scaled(path.long_window, sample_rate), long_hop)
        self._short = PhaseVocoder(channels, scaled(SHORT_WINDOW, sample_rate))
        self._bass = (
            BassVocoder(source, self._clock, sample_rate) if path.has_bass_vocoder else None
        )
        self._bass_shares = falling(*HANDOVER_HZ, self._long.size, sample_rate)
        self._deep_tones = DeepTones(sample_rate) if path.guards_low_tones else None
        self._texture = None
        if self._bent and path.splices_textures:
            self._texture = Texture(
                self._bent, self._long.size, self._long.hop, sample_rate, is_causal=path.is_causal
            )
        self._aligner = WsolaAligner(
            sample_rate,
            hop=self._short.hop,
            compared=scaled(COMPARED, sample_rate),
            reach=scaled(REACH, sample_rate),
            distance_cost=DISTANCE_COST,
            least_fit=LEAST_FIT,
            climbs=path.guards_low_tones,
        )
        self._short_work = deque[Callable[[], None]]()
        marks = Track(len(MARKS), dtype=np.float64)
        self.rendered = Rendered(source, self._long.output, self._short.output, marks, sample_rate)

    def advance(self, horizon: int, *, is_end: bool = False, arrived: int | None = None) -> None:
        """Renders the frames before `horizon` that have their guides.

        A live model has no guides, and renders until all before `horizon` is final. A live
        stream says how far its source has `arrived`. The short frames are only placed, and are
        left to `finish_short`.
        """
        if self._bent:
            # No frame lies further beyond the horizon, with the attacks that it holds.
            self._bent.advance(horizon + self._short.size, arrived)
        guided = None
        if self._bass:
            self._bass.advance(horizon, is_end=is_end)
            guided = self._bass.stop
        long, short, marks = self._long.output, self._short.output, self.rendered.marks
        if len(centres := long.due(self._limit(self._long, horizon, guided, is_end=is_end))):
            self._render_long(centres)
        if is_end:
            long.close(horizon)
        limit = self._limit(self._short, horizon, long.stop, is_end=is_end)
        if len(centres := np.arange(marks.stop * self.rendered.step, limit, short.hop)):
            self._render_short(centres)
        if is_end:
            self._short_work.append(partial(short.close, horizon))
            count = horizon // self.rendered.step + 1
            marks.append(self._next_marks(max(0, count - marks.stop))[0])
            marks.close(count)

    def finish_short(self) -> None:
        """One other thread may do this during `advance`, which evens out the work of two."""
        while self._short_work:
            self._short_work.popleft()()

    def _limit(
        self, vocoder: PhaseVocoder, horizon: int, guided: int | None, *, is_end: bool
    ) -> int:
        if self._path.is_causal and not is_end:
            return horizon + vocoder.output.size // 2
        return horizon if is_end or guided is None else guided - vocoder.size // 2 + 1

    def _render_long(self, centres: Positions) -> None:
        taken = self._clock.source_at(centres)
        if self._bass:
            bass = self._bass.spectra(centres, self._long.size)
            pulls = np.zeros((len(centres), 3), np.float32)
            pulls[:, FOLLOW_GUIDE] = BASS_PULL
            spectra = self._long.rotated(taken, self._source.excerpt(), pulls, bass)
            low = spectra[..., : len(self._bass_shares)]
            low += (bass[..., : len(self._bass_shares)] - low) * self._bass_shares
        else:
            spectra = self._long.rotated(taken, self._source.excerpt())
        if self._texture:
            self._texture.listen(centres, spectra)
        self._long.play(centres, spectra)

    def _render_short(self, centres: Positions) -> None:
        """Short frames that keep the waveform's shape where it is periodic, a hit or a texture."""
        source, size, hop = self._source.excerpt(), self._short.size, self._short.hop
        every = hop // self.rendered.step
        marks, evens, even_speeds = self._next_marks(len(centres) * every)
        # By column, so that what is found for a frame goes into all of its marks.
        found = marks.reshape(-1, every, len(MARKS)).T
        wanted, speeds = marks[::every, PLACE].astype(np.int64), even_speeds[::every].copy()
        onsets = self._bent.sharp_attacks if self._bent else self._onsets_near(centres, wanted)
        moments = self._clock.position_of(onsets)
        wanted, pinned, attacks = pin_to_attacks(centres, wanted, onsets, moments, size // 2)
        noisiness = np.zeros(len(centres), np.float32)
        if self._texture:
            found[NOISINESS] = noisiness = self._texture.noisiness(centres)
            drifted = self._texture.drifted(
                wanted, pinned, noisiness, evens[::every].copy(), speeds, size=size, hop=hop
            )
            found[DRIFT], wanted = drifted - wanted, drifted
            found[PLACE] += found[DRIFT]
        if self._bent:  # or the search could move a frame onto an attack, and play it early
            pinned |= is_just_before(onsets, wanted, size // 2 + self._aligner.reach)
        taken, delays, fits, is_unbroken = self._aligner(wanted, pinned, source)
        if not self._path.trusts_unbroken_runs:
            is_unbroken[:] = False
        is_guided = speeds > self._path.follows_long_above
        if self._deep_tones and (is_deep := self._deep_tones(source, taken)).any():
            fits[is_deep], is_unbroken[is_deep] = 0, False
            found[IS_DEEP] = is_deep & ~attacks
            is_guided |= is_deep & (not self._path.is_causal)
        exact_pull = EXACT_PULL if self._path.splices_exactly else 0.0
        pulls = _pulls(fits, delays, attacks, is_unbroken, is_guided, noisiness, exact_pull)
        long = self._long.output.excerpt()
        self._short_work.append(partial(self._play_short, centres, taken, pulls, source, long))
        found[FIT], found[IS_ATTACK], found[IS_UNBROKEN] = fits, attacks, is_unbroken
        self.rendered.marks.append(marks)

    def _play_short(
        self, centres: Positions, taken: Positions, pulls: Floats, source: Excerpt, long: Excerpt
    ) -> None:
        guided = centres[pulls[:, FOLLOW_GUIDE] != 0]
        guide = analyse(long, guided, hann(self._short.size)) if len(guided) else None
        self._short.play(centres, self._short.rotated(taken, source, pulls, guide))

    def _onsets_near(self, centres: Positions, wanted: Positions) -> Positions:
        """All that could pin one of these frames, or be nearer to it than one that does."""
        half = self._short.size // 2
        first, last = self._clock.source_at(
            np.array([centres[0] - half, centres[-1] + half])
        ).tolist()
        margin = scaled(ONSET_MARGIN, self._sample_rate)
        start = (
            min(first, int(wanted[0]) - half)
            - margin
            - QUIET_CELLS * scaled(CELL, self._sample_rate)
        )
        stop = max(last, int(wanted[-1]) + half) + margin
        return find_onsets(self._source.excerpt(), start, stop, self._sample_rate, LEAST_JUMP)

    def _next_marks(self, count: int) -> tuple[np.ndarray, np.ndarray, Floats]:
        """With only their places and speeds; and the even map's places and speeds there."""
        first, step = self.rendered.marks.stop, self.rendered.step
        positions = np.arange(first * step, (first + count) * step, step)
        evens, speeds = self._even.exact_source_at(positions), self._even.speed_at(positions)
        places, slopes = self._bent.bent(evens) if self._bent else (np.rint(evens), 1)
        marks = np.zeros((count, len(MARKS)))
        marks[:, PLACE], marks[:, SPEED] = places, speeds * slopes
        return marks, evens, speeds


@compiled
def _pulls(
    fits: Floats,
    delays: Floats,
    attacks: np.ndarray,
    is_unbroken: np.ndarray,
    is_guided: np.ndarray,
    noisiness: Floats,
    exact_pull: float,
) -> Floats:
    """`periodic` rises from 0 to 1 as the fit goes from APERIODIC to PERIODIC, and `exact` from
    there to EXACT.

    follow the guide = 1 - periodic, in the frames that are guided
    keep the shape   = SHAPE_PULL * periodic + exact_pull * exact^2

    A texture does not follow the guide, and keeps its shape with at least TEXTURE_PULL.
    """
    pulls = np.zeros((len(fits), 3), np.float32)
    for frame, fit in enumerate(fits):
        if attacks[frame]:
            pulls[frame, KEEP_SHAPE] = ATTACK_PULL
            continue
        trust = 1.0 if is_unbroken[frame] else fit
        periodic = min(max((trust - APERIODIC) / (PERIODIC - APERIODIC), 0), 1)
        splicing = min(2 * noisiness[frame], 1)
        exact = min(max((trust - PERIODIC) / (EXACT - PERIODIC), 0), 1)
        pulls[frame, FOLLOW_GUIDE] = is_guided[frame] * (1 - periodic) * (1 - splicing)
        keep = SHAPE_PULL * periodic + exact_pull * exact**2
        pulls[frame, KEEP_SHAPE] = max(keep, TEXTURE_PULL * splicing)
        pulls[frame, DELAY] = delays[frame]
    return pulls
