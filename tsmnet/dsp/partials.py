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
from tsmnet.dsp.kernels.rows import SLACK, clip, log, phasor, where
from tsmnet.dsp.kernels.simd import (
    LANES,
    Vector,
    absolute,
    is_below,
    load,
    load_one,
    maximum,
    minimum,
    picked,
    repeat,
    sqrt,
    store,
    total,
    transpose,
)
from tsmnet.dsp.phase_vocoder import QUIET, PhaseVocoder
from tsmnet.dsp.spectra.fft import Complex, Planes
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


# What the caller knows of each frame. A shift leads from the frame's place to the waveform's.
AIM_FIELDS = ("shift", "trust", "exact", "attack_shift", "is_near_attack", "noisiness")
AIM = np.dtype([(name, "f8") for name in AIM_FIELDS], align=True)
Record = Any  # one of those, in compiled code
# The lanes of a bin's vector, which are summed for a peak. A moment is power x bin.
X, Y, POWER, MOMENT, LAST_POWER, LAST_MOMENT, CHANGE_POWER, PROMINENCE = range(LANES)
# The rows of what is decided for each peak. `LOCKED` is how far it moves with the waveform.
COSINE, SINE, HELD, LOCKED = range(4)
SIZE, TAKEN = range(HELD + 1, HELD + 3)  # the rows that the bins remember, after those three
# The rows of what is found of each peak. Its place is in bins, and its rise is in power.
PLACE, CHANGED, RISEN = range(LOCKED + 1, LOCKED + 4)
TINY = 1e-36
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
        paces = (taken - np.concatenate(([last], taken[:-1]))) / self.hop
        _turn_peaks(
            spectra,
            onward,
            paces,
            aims,
            *guide,
            self._memory,
            self._settings,
            held,
            self.size,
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
    size: int,
    hop: int,
) -> None:
    """Rotates the frames in place, and fills `held`. `paces` are the source's steps, in hops."""
    channels, width, bins = now.shape[1], now.shape[3], size // 2 + 1
    mine = int(channels > 1)  # a lone channel's peaks are the shared ones
    tables = np.empty((channels + mine, width * LANES), np.float32)  # the last is their sum
    levels = np.zeros((2, width + 2 * EDGE + LANES), np.float32)
    numbers = np.empty(width, np.float32)
    for b in range(width):
        numbers[b] = b
    peaks = np.zeros((2, width), np.float32)  # of each bin: shared, and in one channel
    turns = np.zeros((3, RISEN + 1, width + SLACK), np.float32)  # of those; the last is scratch
    sums = np.empty((width + LANES) * LANES, np.float32)
    shares = np.zeros(width, np.float32)
    for frame in range(len(onward)):
        aim, pace = aims[frame], max(paces[frame], 0.01)
        # The source's next hop has the pitch of another moment than the frames' own step has.
        glide = hop / size * (pace - 1) / (2 * pace)
        for channel in range(channels):
            here, table = now[frame, channel], tables[channel]
            _stand_out(here, bins, levels)
            _tabulate(here, now[onward[frame], channel], memory[channel], levels, numbers, table)
            for b in range(offers.shape[2]):
                offer, taken = offers[frame, channel, b], memory[channel, TAKEN, b]
                pull = LEAD_IN * max(offer, 1 - aim.exact) + FOLLOW * taken
                u, v = pull * guides[frame, channel, 0, b], pull * guides[frame, channel, 1, b]
                table[b * LANES + X] += u * here[0, b] + v * here[1, b]
                table[b * LANES + Y] += v * here[0, b] - u * here[1, b]
        for at in range(0, mine * width * LANES, LANES):
            both = repeat(0)
            for channel in range(channels):
                both += load(tables, channel * width * LANES + at)
            store(tables, channels * width * LANES + at, both)
        count = _judge(
            tables[channels - 1 + mine],
            bins,
            aim.noisiness,
            glide,
            settings,
            sums,
            peaks[0],
            turns[0],
        )
        _turn_together(count, aim, pace, size, turns[0])
        for channel in range(channels):
            here, own = now[frame, channel], memory[channel]
            if mine:
                count = _judge(
                    tables[channel], bins, aim.noisiness, glide, settings, sums, peaks[1], turns[1]
                )
                _turn_apart(count, aim, pace, peaks[0, :bins], turns)
            _rotate(here, peaks, turns, mine, aim.is_near_attack, own, shares)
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
        fields = (  # from `X` to `PROMINENCE`, for eight bins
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
def _sum_by_peak(table: Floats, bins: int, peaks: Floats, sums: Floats) -> int:
    """A peak reaches to the next valley. Branchless, because valleys come unpredictably."""
    peak, running, stays = np.uint32(0), repeat(0), np.float32(0)
    before = power = table[POWER]
    for b in range(bins):
        running = running * stays + load(table, b * LANES)
        store(sums, peak * LANES, running)
        peaks[b] = np.int32(peak)
        after = table[np.uint64(min(b + 1, bins - 1) * LANES + POWER)]
        is_valley = (before > power) & (power <= after)
        peak += np.uint32(is_valley)
        stays = np.float32(1 - np.int32(is_valley))
        before, power = power, after
    for b in range(bins, len(peaks)):
        peaks[b] = peaks[bins - 1]
    return int(peaks[bins - 1]) + 1


@compiled
def _judge(
    table: Floats,
    bins: int,
    noisiness: float,
    glide: float,
    settings: Holding,
    sums: Floats,
    peaks: Floats,
    turns: Floats,
) -> int:
    """Counts the peaks. Each gets its findings, how far it is held, and its continued rotation."""
    count, row = _sum_by_peak(table, bins, peaks, sums), turns.shape[1]
    for peak in range(count, count + LANES):
        store(sums, peak * LANES, repeat(0))
    whole = repeat(0)
    for peak in range(0, count, LANES):
        transpose(sums, peak * LANES)
        whole += _summed(sums, peak, POWER)
    # Added to each peak's rotation, so that rounding noise sets no phase for a later note.
    rest = QUIET * total(whole) + TINY
    for peak in range(0, count, LANES):
        power, last = _summed(sums, peak, POWER) + TINY, _summed(sums, peak, LAST_POWER)
        place, rise = _summed(sums, peak, MOMENT) / power, power / (last + 1e-6 * power + TINY)
        change = sqrt(_summed(sums, peak, CHANGE_POWER) / (power + last))
        standing = _summed(sums, peak, PROMINENCE) / power + STEADY_DB * _ramp(change, STEADY)
        least = is_below(place, settings.low_bin) * (1 - noisiness)
        held = maximum(_ramp(standing, PROMINENCE_DB), least)
        held = minimum(held, _ramp(change, (settings.most_change, settings.least_change)))
        store(turns, HELD * row + peak, minimum(held, _ramp(rise, RISE)))
        store(turns, PLACE * row + peak, place)
        store(turns, CHANGED * row + peak, maximum(change - LEAST_CHANGE, 0))
        store(turns, RISEN * row + peak, rise)
    for peak in range(0, count, LANES):
        last = _summed(sums, peak, LAST_POWER)
        step = load(turns, PLACE * row + peak) - _summed(sums, peak, LAST_MOMENT) / (last + TINY)
        glides = is_below(0, load(turns, HELD * row + peak)) * is_below(1e-30, last)
        continued = _unit(_summed(sums, peak, X) + rest, _summed(sums, peak, Y))
        _set_rotation(turns, peak, _product(continued, phasor(glides * glide * step)))
    return count


@inlined
def _turn_together(count: int, aim: Record, pace: float, size: int, turns: Floats) -> None:
    row = turns.shape[1]
    for peak in range(0, count, LANES):
        change = load(turns, CHANGED * row + peak)
        unheld = UNHELD_TURN * _ramp(load(turns, HELD * row + peak), (UNHELD, 0.0))
        newness = load(turns, RISEN * row + peak) - (NEW_AT_ATTACK if aim.is_near_attack else NEW)
        limit = aim.trust * (minimum(change, MOST_TURN) + unheld) + maximum(newness, 0)
        shift = where(is_below(0, newness), repeat(aim.attack_shift), repeat(aim.shift))
        waveform = phasor(load(turns, PLACE * row + peak) * shift * (1 / size))
        gliding = aim.exact * _ramp(change, GLIDING)
        is_there = _turn_toward(turns, peak, waveform, limit, gliding * _capture(change, pace))
        store(turns, LOCKED * row + peak, gliding * is_there)


@inlined
def _turn_apart(count: int, aim: Record, pace: float, shared_peaks: Floats, turns: Floats) -> None:
    """Turns those of turns[1] toward the shared peaks at their places."""
    own, shared, row = turns[1], turns[2], turns.shape[2]
    for peak in range(count):
        place = np.uint64(min(int(own[PLACE, peak] + 0.5), len(shared_peaks) - 1))
        for field in (COSINE, SINE, LOCKED):
            shared[field, peak] = turns[0, field, np.uint32(shared_peaks[place])]
    for peak in range(0, count, LANES):
        held, change = load(own, HELD * row + peak), load(own, CHANGED * row + peak)
        gliding = aim.exact * _ramp(change, GLIDING)
        limit = minimum(1.5 * change + 1e-3, MOST_CHANNEL_TURN)
        limit += UNHELD_TURN * _ramp(held, (2 * UNHELD, UNHELD))
        capture = gliding * _capture(change, pace)
        is_there = _turn_toward(own, peak, _rotation(shared, peak), limit, capture)
        locked = minimum(gliding, load(shared, LOCKED * row + peak))
        store(own, LOCKED * row + peak, locked * maximum(is_there, 1 - is_below(UNHELD, held)))


@inlined
def _rotate(
    here: Floats,
    peaks: Floats,
    turns: Floats,
    mine: int,
    is_near_attack: float,
    memory: Floats,
    shares: Floats,
) -> None:
    """A peak that is not held takes each bin's shared rotation."""
    width, own, own_peaks = here.shape[1], turns[mine], peaks[mine]
    for b in range(0, width, LANES):
        share = _by_bin(own, HELD, own_peaks, b)
        is_own = is_below(UNHELD, share)
        for part in (COSINE, SINE):
            both = _by_bin(own, part, own_peaks, b), _by_bin(turns[0], part, peaks[0], b)
            store(memory, part * width + b, where(is_own, both[0], both[1]))
        x, y = _product((load(here, b), load(here, width + b)), _rotation(memory, b))
        store(here, b, x)
        store(here, width + b, y)
        # A frame that reaches back before an attack would start a new partial early.
        most = load(memory, HELD * width + b) if is_near_attack else repeat(1)
        store(shares, b, minimum(share * (1 - _by_bin(own, LOCKED, own_peaks, b)), most))
        store(memory, HELD * width + b, share)


@inlined
def _hand_over(here: Floats, guide: Floats, offers: Floats, memory: Floats, shares: Floats) -> None:
    for b, offer in enumerate(offers):
        x, y = np.float64(here[0, b]), np.float64(here[1, b])
        u, v = np.float64(guide[0, b]), np.float64(guide[1, b])
        cosine = (x * u + y * v) / math.sqrt((x * x + y * y) * (u * u + v * v) + 1e-280)
        agreement = min((cosine - AGREEMENT[0]) / (AGREEMENT[1] - AGREEMENT[0]), 1)
        agreement = max(agreement, memory[TAKEN, b])
        memory[TAKEN, b] = agreement * min(2 * offer, 1)
        for part in range(2):
            here[part, b] += (guide[part, b] - here[part, b]) * offer * agreement
        shares[b] += (1 - shares[b]) * offer * agreement


@inlined
def _turn_toward(turns: Floats, peak: int, aim: Complex, limit: Vector, capture: Vector) -> Vector:
    """Gives 1 for the peaks that got there."""
    (x, y), (u, v) = _rotation(turns, peak), aim
    limit, reach = minimum(limit, 1e3), minimum(maximum(limit, capture), 1e3)
    # By the chord, because the cosine of a small angle is lost in rounding.
    chord = (x - u) * (x - u) + (y - v) * (y - v)
    is_there = is_below(chord * (1 + reach * reach), 4 * reach * reach)
    scale = 1 / (1 + limit * limit)
    sine = (4 * is_below(y * u, x * v) - 2) * limit * scale
    x, y = _product((x, y), ((1 - limit * limit) * scale, sine))
    _set_rotation(turns, peak, (where(is_there, u, x), where(is_there, v, y)))
    return is_there


@inlined
def _summed(sums: Floats, peak: int, field: int) -> Vector:
    """Of eight peaks, once their vectors are transposed."""
    return load(sums, (peak + field) * LANES)


@inlined
def _by_bin(turns: Floats, row: int, peaks: Floats, b: int) -> Vector:
    """Eight bins belong to no more than the eight peaks from the first one's on."""
    values = load(turns, row * turns.shape[1] + int(peaks[np.uint64(b)]))
    return picked(values, load(peaks, b) - load_one(peaks, b))


@inlined
def _rotation(rows: Floats, at: int) -> Complex:
    return load(rows, COSINE * rows.shape[1] + at), load(rows, SINE * rows.shape[1] + at)


@inlined
def _set_rotation(rows: Floats, at: int, rotation: Complex) -> None:
    store(rows, COSINE * rows.shape[1] + at, rotation[0])
    store(rows, SINE * rows.shape[1] + at, rotation[1])


@inlined
def _product(one: Complex, other: Complex) -> Complex:
    return one[0] * other[0] - one[1] * other[1], one[0] * other[1] + one[1] * other[0]


@inlined
def _capture(change: Vector, pace: float) -> Vector:
    return CAPTURE + STRAINED_CAPTURE * abs(pace - 1) * change


@inlined
def _ramp(value: Vector, ends: tuple[float, float]) -> Vector:
    return clip((value - ends[0]) * (1 / (ends[1] - ends[0])), 0, 1)


@inlined
def _unit(x: Vector, y: Vector) -> Complex:
    """Scaled first, because the squares of powers would leave the range of a float."""
    scale = 1 / maximum(maximum(absolute(x), absolute(y)), TINY)
    x, y = x * scale, y * scale
    scale = 1 / sqrt(x * x + y * y + TINY)
    return x * scale, y * scale
