"""A phase vocoder that knows which partials are held, and lets nothing else break them.

A peak's rotation continues its last one, and is then turned toward an aim, by no more than a limit:

- For all channels together, the aim is the source's own waveform, which keeps the shape of a voice
  or a kick. Only a peak that has just begun takes it at once. A steady one is not turned at all.
- For each channel, the aim is that shared rotation, which keeps the stereo image. A held partial
  comes to it slowly, so a sound in another channel cannot pull it about.

A limit is the tangent of half an angle, so that a large one means any turn.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.rows import log
from tsmnet.dsp.kernels.simd import LANES, load, repeat, sqrt, store, transpose
from tsmnet.dsp.phase_vocoder import QUIET, PhaseVocoder
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.stft import Positions

# Each pair is the ends of a ramp from 0 to 1. A peak is held as far as it stands out, keeps its
# magnitudes, and does not rise.
PROMINENCE_DB = 7.0, 12.0  # over the mean level around it; a peak of noise has about 4
WAS_HELD_DB, STEADY_DB = 4.0, 3.0  # that it gains for having been held, and for being steady
STEADY = 0.17, 0.07  # of its change, which is about 0.45 for a glide of one bin in a hop
CHANGE = 0.55, 0.28  # the usual ramp of that change
RISE = 3.2, 1.8  # in power, since the last frame
LOW_HZ = 300  # below it, partials may lie too close for any to stand out

# The limits. A turn of 0.25 in each frame costs a partial a third of a decibel.
LEAST_CHANGE = 0.01  # for a turn; the partials of a chord would warble
MOST_TURN, MOST_CHANNEL_TURN = 0.25, 0.2
UNHELD, UNHELD_TURN = 0.3, 0.5  # the share under which a peak is not held, and its further turn
NEW_AT_ATTACK, NEW = 2.0, 8.0  # the rise from which a peak has just begun
# A gliding partial of a periodic sound locks onto the waveform once it is this near. The faster it
# glides and the more it is stretched, the less sure its continuation is.
GLIDING = 0.02, 0.1
CAPTURE, STRAINED_CAPTURE = 0.45, 5.0

# A guide is a longer window's rendering. It takes a bin over only once the two agree in phase.
LEAD_IN, FOLLOW = 0.5, 8.0  # its pull before and after that, against 1 for continuing
AGREEMENT = 0.5, 0.85


def _record(kind: str, names: str) -> np.dtype:
    return np.dtype([(name, kind) for name in names.split()], align=True)


# What the caller knows of each frame. A shift leads from the frame's place to the waveform's.
AIM = _record("f8", "shift trust exact attack_shift is_near_attack noisiness")
# One vector for a bin, or summed for a peak. A moment is power x bin.
PEAK = _record("f4", "x y power moment last_power last_moment change_power prominence")
# What is decided for a peak. `locked` is how far it moves with the waveform.
TURN = _record("f4", "cosine sine held locked")
Record = Any  # one of those, in compiled code
COSINE, SINE, HELD, SIZE, TAKEN = range(5)  # the rows of vectors that the bins remember
AROUND = 5  # the level around a bin is the mean of this many sums of this many bins
EDGE = 2 * LANES  # bins that are mirrored beyond either end
TO_DB = 10 / math.log(10)


class Guide(NamedTuple):
    """For the lowest bins of each frame."""

    spectra: Planes
    offers: Floats  # (frames, channels, bins): how much of a bin it would take over


class Holding(NamedTuple):
    low_bin: float  # of LOW_HZ
    most_change: float  # the ends of the ramp
    least_change: float


NO_GUIDE = Guide(np.zeros((0, 0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32))


class PartialVocoder(PhaseVocoder):
    """Beside its `output`, it plays the `held` partials alone."""

    def __init__(
        self,
        channels: int,
        size: int,
        sample_rate: float,
        live_hop: int | None = None,
        change: tuple[float, float] = CHANGE,
    ) -> None:
        super().__init__(channels, size, live_hop)
        self.held = OverlapAdd(channels, self.output.size, self.hop)
        self._memory = np.zeros((channels, TAKEN + 1, self._phasors.shape[1]), np.float32)
        self._memory[:, COSINE] = 1
        self._settings = Holding(LOW_HZ * size / sample_rate, *change)

    def render(
        self,
        centres: Positions,
        taken: Positions,
        source: Excerpt,
        aims: np.ndarray,
        guide: Guide = NO_GUIDE,
    ) -> None:
        """Plays the next frames, from these places in the source. Each has an `AIM`."""
        last = int(taken[0]) - self.hop if self._last is None else self._last
        spectra, onward = self.analysed(taken, source)
        held = np.empty_like(spectra[: len(taken)])
        paces = (taken - np.r_[last, taken[:-1]]) / self.hop
        angle = 2 * math.pi / self.size
        _turn_peaks(
            spectra,
            onward,
            paces,
            aims,
            *guide,
            self._memory,
            self._settings,
            held,
            angle,
            self.hop,
        )
        self.play(centres, spectra[: len(taken)])
        self.held.add(centres, held, self._window)

    def close(self, stop: int) -> None:
        self.output.close(stop)
        self.held.close(stop)


@compiled
def _turn_peaks(
    now: Planes,
    onward: Positions,
    paces: np.ndarray,
    aims: np.ndarray,
    guides: Planes,
    offers: Floats,
    memory: Floats,
    settings: Holding,
    held: Planes,
    angle_a_bin: float,
    hop: int,
) -> None:
    """Rotates the frames in place, and fills `held`. `paces` are the source's steps, in hops."""
    channels, width = now.shape[1], now.shape[3]
    bins = round(math.pi / angle_a_bin) + 1
    tables = np.empty((channels + 1, width * LANES), np.float32)  # the last is their sum
    by_bin = tables.view(PEAK)
    levels = np.zeros((2, width + 2 * EDGE + LANES), np.float32)
    numbers = np.empty(width, np.float32)
    for b in range(width):
        numbers[b] = b
    peaks = np.empty((2, bins), np.uint32)  # of each bin: shared, and in one channel
    turns = np.empty((2, bins), TURN)  # of each of those peaks
    vectors = np.empty(bins * LANES, np.float32)
    sums = vectors.view(PEAK)
    shares = np.zeros(width, np.float32)
    for frame in range(len(onward)):
        aim, pace = aims[frame], max(paces[frame], 0.01)
        # The source's next hop has the pitch of another moment than the frames' own step has.
        glide = angle_a_bin * hop * (pace - 1) / (2 * pace)
        for channel in range(channels):
            here, table = now[frame, channel], tables[channel]
            _stand_out(here, bins, levels)
            _tabulate(here, now[onward[frame], channel], memory[channel], levels, numbers, table)
            for b in range(offers.shape[2]):
                offer, taken = offers[frame, channel, b], memory[channel, TAKEN, b]
                pull = LEAD_IN * max(offer, 1 - aim.exact) + FOLLOW * taken
                u, v = pull * guides[frame, channel, 0, b], pull * guides[frame, channel, 1, b]
                by_bin[channel, b].x += u * here[0, b] + v * here[1, b]
                by_bin[channel, b].y += v * here[0, b] - u * here[1, b]
        for at in range(0, width * LANES, LANES):
            both = repeat(0)
            for channel in range(channels):
                both += load(tables, channel * width * LANES + at)
            store(tables, channels * width * LANES + at, both)
        count = _sum_by_peak(tables[channels], by_bin[channels], peaks[0], vectors)
        _turn_together(sums[:count], aim, pace, glide, angle_a_bin, settings, turns[0])
        for channel in range(channels):
            here, own = now[frame, channel], memory[channel]
            mine = int(channels > 1)  # a lone channel's peaks are the shared ones
            if mine:
                count = _sum_by_peak(tables[channel], by_bin[channel], peaks[1], vectors)
                _turn_apart(sums[:count], aim, pace, glide, settings, peaks[0], turns)
            for b in range(bins):
                peak = peaks[mine, b]
                share = turns[mine, peak].held
                kind = mine * (share > UNHELD)
                own[COSINE, b] = turns[kind, peaks[kind, b]].cosine
                own[SINE, b] = turns[kind, peaks[kind, b]].sine
                # A frame that reaches back before an attack would start a new partial early.
                most = own[HELD, b] if aim.is_near_attack else np.float32(1)
                shares[b] = min(share * (1 - turns[mine, peak].locked), most)
                own[HELD, b] = share
            for b in range(0, width, LANES):
                cosine, sine = load(own, COSINE * width + b), load(own, SINE * width + b)
                x, y = load(here, b), load(here, width + b)
                store(here, b, x * cosine - y * sine)
                store(here, width + b, x * sine + y * cosine)
            if len(offers):
                _hand_over(here, guides[frame, channel], offers[frame, channel], own, shares)
            for b in range(0, width, LANES):
                for at in (b, width + b):
                    store(held[frame, channel], at, load(here, at) * load(shares, b))


@inlined
def _stand_out(here: Floats, bins: int, levels: Floats) -> None:
    """levels[0, b] = how far bin b lies over the mean level around it, in decibels"""
    width, second = here.shape[1], levels.shape[1]
    for b in range(0, width, LANES):
        x, y = load(here, b), load(here, width + b)
        store(levels, EDGE + b, TO_DB * log(x * x + y * y + 1e-30))
    for b in range(EDGE):
        levels[0, EDGE - 1 - b] = levels[0, EDGE + 1 + b]
        levels[0, EDGE + bins + b] = levels[0, EDGE + bins - 2 - b]
    for b in range(0, width + 2 * EDGE, LANES):
        near = repeat(0)
        for step in range(AROUND):
            near += load(levels, b + step)
        store(levels, second + b, near)
    for b in range(0, width, LANES):
        around = repeat(0)
        for step in range(AROUND):
            around += load(levels, second + EDGE + b - AROUND**2 // 2 + AROUND * step)
        store(levels, b, load(levels, EDGE + b) - around * (1 / AROUND**2))


@inlined
def _tabulate(
    here: Floats, onward: Floats, memory: Floats, levels: Floats, numbers: Floats, table: Floats
) -> None:
    """x + j y = last rotation * onward * conj(here); change = |onward| - |last frame|"""
    width = here.shape[1]
    for b in range(0, width, LANES):
        x, y = load(here, b), load(here, width + b)
        u, v = load(onward, b), load(onward, width + b)
        cosine, sine = load(memory, COSINE * width + b), load(memory, SINE * width + b)
        aim_x, aim_y = cosine * u - sine * v, cosine * v + sine * u
        power, last = x * x + y * y, load(memory, SIZE * width + b)
        change = sqrt(u * u + v * v) - last
        prominence = load(levels, b) + WAS_HELD_DB * load(memory, HELD * width + b)
        fields = (  # of `PEAK`, for eight bins
            aim_x * x + aim_y * y,
            aim_y * x - aim_x * y,
            power,
            power * load(numbers, b),
            last * last,
            last * last * load(numbers, b),
            change * change,
            power * prominence,
        )
        for field in range(LANES):
            store(table, (b + field) * LANES, fields[field])
        transpose(table, b * LANES)
        store(memory, SIZE * width + b, sqrt(power))


@inlined
def _sum_by_peak(table: Floats, bins: np.ndarray, peaks: np.ndarray, sums: Floats) -> int:
    """A peak reaches to the next valley. Branchless, because valleys come unpredictably."""
    peak, last = np.uint32(0), len(peaks) - 1
    running = repeat(0)
    before = power = bins[0].power
    for b in range(len(peaks)):
        running += load(table, b * LANES)
        store(sums, peak * LANES, running)
        peaks[b] = peak
        after = bins[min(b + 1, last)].power
        is_valley = (before > power) & (power <= after)
        peak += np.uint32(is_valley)
        running *= np.float32(1 - np.int32(is_valley))
        before, power = power, after
    return peaks[last] + 1


@inlined
def _turn_together(
    sums: np.ndarray,
    aim: Record,
    pace: float,
    glide: float,
    angle_a_bin: float,
    settings: Holding,
    turns: np.ndarray,
) -> None:
    rest = _rest(sums)
    for peak in range(len(sums)):
        place, held, change, rise = _judged(sums, peak, aim.noisiness, settings)
        x, y = _continued(sums, peak, rest, place, glide if held else 0.0)
        unheld = UNHELD_TURN * _ramp(held, (UNHELD, 0.0))
        limit, shift = aim.trust * (min(change, MOST_TURN) + unheld), aim.shift
        newness = rise - (NEW_AT_ATTACK if aim.is_near_attack else NEW)
        if newness > 0:
            limit, shift = limit + newness, aim.attack_shift
        gliding, locked = aim.exact * _ramp(change, GLIDING), 0.0
        if limit + gliding > 0:
            angle, capture = angle_a_bin * place * shift, gliding * _capture(change, pace)
            x, y, is_there = _toward(x, y, math.cos(angle), math.sin(angle), limit, capture)
            locked = gliding * is_there
        turns[peak].cosine, turns[peak].sine = x, y
        turns[peak].held, turns[peak].locked = held, locked


@inlined
def _turn_apart(
    sums: np.ndarray,
    aim: Record,
    pace: float,
    glide: float,
    settings: Holding,
    shared_peaks: np.ndarray,
    turns: np.ndarray,
) -> None:
    """From turns[0] to turns[1]. A peak that is not held takes each bin's shared rotation."""
    rest = _rest(sums)
    for peak in range(len(sums)):
        place, held, change, _ = _judged(sums, peak, aim.noisiness, settings)
        shared = shared_peaks[min(int(place + 0.5), len(shared_peaks) - 1)]
        gliding = aim.exact * _ramp(change, GLIDING)
        locked = min(gliding, turns[0, shared].locked)
        if held > UNHELD:
            x, y = _continued(sums, peak, rest, place, glide)
            limit = min(1.5 * change + 1e-3, MOST_CHANNEL_TURN)
            limit += UNHELD_TURN * _ramp(held, (2 * UNHELD, UNHELD))
            u, v = _unit(turns[0, shared].cosine, turns[0, shared].sine)
            x, y, is_there = _toward(x, y, u, v, limit, gliding * _capture(change, pace))
            turns[1, peak].cosine, turns[1, peak].sine = x, y
            locked *= is_there
        turns[1, peak].held, turns[1, peak].locked = held, locked


@inlined
def _hand_over(here: Floats, guide: Floats, offers: Floats, memory: Floats, shares: Floats) -> None:
    for b, offer in enumerate(offers):
        x, y = _unit(here[0, b], here[1, b])
        u, v = _unit(guide[0, b], guide[1, b])
        agreement = max(_ramp(x * u + y * v, AGREEMENT), memory[TAKEN, b])
        memory[TAKEN, b] = agreement * min(2 * offer, 1)
        for part in range(2):
            here[part, b] += (guide[part, b] - here[part, b]) * offer * agreement
        shares[b] += (1 - shares[b]) * offer * agreement


@inlined
def _judged(
    sums: np.ndarray, peak: int, noisiness: float, settings: Holding
) -> tuple[float, float, float, float]:
    """A peak's place in bins, how far it is held, how much it changes, and how much it rises."""
    power, last = np.float64(sums[peak].power) + 1e-60, np.float64(sums[peak].last_power)
    place, rise = sums[peak].moment / power, power / (last + 1e-60)
    change = math.sqrt(sums[peak].change_power / (power + last))
    prominence = _ramp(
        sums[peak].prominence / power + STEADY_DB * _ramp(change, STEADY), PROMINENCE_DB
    )
    if place < settings.low_bin:
        prominence = max(prominence, 1 - noisiness)
    held = min(
        prominence, _ramp(change, (settings.most_change, settings.least_change)), _ramp(rise, RISE)
    )
    return place, held, max(change - LEAST_CHANGE, 0), rise


@inlined
def _continued(
    sums: np.ndarray, peak: int, rest: float, place: float, glide: float
) -> tuple[float, float]:
    x, y = _unit(sums[peak].x + rest, sums[peak].y)
    if not glide or sums[peak].last_power < 1e-30:
        return x, y
    angle = glide * (place - sums[peak].last_moment / np.float64(sums[peak].last_power))
    u, v = math.cos(angle), math.sin(angle)
    return x * u - y * v, x * v + y * u


@inlined
def _toward(
    x: float, y: float, u: float, v: float, limit: float, capture: float
) -> tuple[float, float, bool]:
    """Turns x + j y toward u + j v, and says whether it got there."""
    limit, reach = min(limit, 1e3), min(max(limit, capture), 1e3)
    if (x * u + y * v) * (1 + reach * reach) >= 1 - reach * reach:
        return u, v, True
    cosine, sine = _unit(1 - limit * limit, 2 * limit if x * v > y * u else -2 * limit)
    return x * cosine - y * sine, x * sine + y * cosine, False


@inlined
def _capture(change: float, pace: float) -> float:
    return CAPTURE + STRAINED_CAPTURE * change * abs(pace - 1)


@inlined
def _rest(sums: np.ndarray) -> float:
    """Added to each peak's rotation, so that rounding noise sets no phase for a later note."""
    rest = 1e-60
    for peak in range(len(sums)):
        rest += QUIET * sums[peak].power
    return rest


@inlined
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) * (1 / (ends[1] - ends[0])), 0), 1)


@inlined
def _unit(x: float, y: float) -> tuple[float, float]:
    real, imag = np.float64(x), np.float64(y)
    scale = 1 / math.sqrt(real * real + imag * imag + 1e-140)
    return real * scale, imag * scale
