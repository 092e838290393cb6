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
from tsmnet.dsp.kernels.functions import (
    TINY,
    Complex,
    against,
    load_pair,
    log,
    phasor,
    product,
    ramp,
    squared,
    store_pair,
    unit,
)
from tsmnet.dsp.kernels.lanes import LANES, aligned, zeros
from tsmnet.dsp.kernels.rows import SLACK, sum_of
from tsmnet.dsp.kernels.simd import (
    absolute,
    if_below,
    is_below,
    lane_numbers,
    load,
    maximum,
    minimum,
    mirrored,
    prefetch,
    repeat,
    sqrt,
    store,
    total,
)
from tsmnet.dsp.kernels.tracing import Vector, traced
from tsmnet.dsp.phase_vocoder import QUIET, Vocoder
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.dsp.spectra.fft_plan import POINT
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.peaks import PEAK_ROWS, POWER, by_bin, sum_by_peak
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
# The rows of what is summed for a peak, with its POWER. A moment is power x bin.
MOMENT, X, Y, LAST_POWER, LAST_MOMENT, CHANGE_POWER, PROMINENCE = 0, *range(POWER + 1, POWER + 7)
FIELDS = PROMINENCE + 1
# The rows of what is decided for each peak. `LOCKED` is how far it moves with the waveform.
COSINE, SINE, HELD, LOCKED = range(4)
SIZE, TAKEN = range(HELD + 1, HELD + 3)  # the rows that the bins remember, after those three
# The rows of what is found of each peak. Its place is in bins, and its rise is in power.
PLACE, CHANGED, RISEN = range(LOCKED + 1, LOCKED + 4)
AROUND = 5  # the level around a bin is the mean of this many sums of this many bins
EDGE = 16  # bins that are mirrored beyond either end
TO_DB = 10 / math.log(10)


class Guide(NamedTuple):
    """For the lowest bins of each frame."""

    spectra: Planes
    offers: Floats  # (frames, channels, bins): how much of a bin it would take over; padded with -1


NO_GUIDE = Guide(np.zeros((0, 0, 0, 0), np.float32), np.zeros((0, 0, 0), np.float32))


class PartialVocoder(Vocoder):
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
        row = self._row
        self._memory = zeros(channels, TAKEN + 1, row)
        self._memory[:, COSINE] = 1
        self._work = (
            zeros(channels + (channels > 1), FIELDS, row),
            zeros(2, row + 2 * EDGE),
            zeros(FIELDS, row),
            zeros(2, PEAK_ROWS, row),
            zeros(3, RISEN + 1, row),
        )
        self._settings = LOW_HZ * size / sample_rate, *change

    def render(
        self,
        centres: Positions,
        taken: Positions,
        source: Excerpt,
        aims: np.ndarray,
        spectra: Planes,
        guide: Guide = NO_GUIDE,
    ) -> None:
        """Plays the source's `spectra` at these places, and changes them. Each has an `AIM`."""
        last = int(taken[0]) - self.hop if self._last is None else self._last
        held = aligned(spectra.shape)
        paces = (taken - np.concatenate(([last], taken[:-1]))) / self.hop
        _turn_peaks(
            spectra,
            *self.continuations(taken, source),
            paces,
            aims,
            *guide,
            self._memory,
            *self._work,
            *self._settings,
            held,
            self.size,
            self.hop,
        )
        self.play(centres, spectra)
        self.held.add(centres, held, self._window)

    def close(self, stop: int) -> None:
        self.output.close(stop)
        self.held.close(stop)


@compiled
def _turn_peaks(
    now: Planes,
    onward: Planes,
    is_moved: np.ndarray,
    paces: np.ndarray,
    aims: np.ndarray,
    guides: Planes,
    offers: Floats,
    memory: Floats,
    tables: Floats,
    levels: Floats,
    sums: Floats,
    peaks: Floats,
    turns: Floats,
    low_bin: float,
    most_change: float,
    least_change: float,
    held: Planes,
    size: int,
    hop: int,
) -> None:
    """Rotates the frames in place, and fills `held`. `paces` are the source's steps, in hops.

    The last of the `tables` is the sum of the channels'. The first `peaks` and `turns` are its,
    and the second are one channel's. A lone channel's peaks are the shared ones.
    """
    channels, bins, row = now.shape[1], size // 2 + 1, tables.shape[2]
    mine, moved, change_ends = len(tables) - channels, 0, (most_change, least_change)
    for frame in range(len(now)):
        aim, pace = aims[frame], max(paces[frame], 0.01)
        # The source's next hop has the pitch of another moment than the frames' own step has.
        glide = hop / size * (pace - 1) / (2 * pace)
        next_ = onward[moved] if is_moved[frame] else now[frame]
        moved += is_moved[frame]
        for channel in range(channels):
            here, table = now[frame, channel], tables[channel]
            _stand_out(here, bins, levels)
            for b in range(0, row - SLACK, LANES):
                _tabulate(here, next_[channel], memory[channel], levels, b, table)
            for b in range(0, offers.shape[2], LANES):
                offer = load(offers[frame, channel], b)
                _pull(here, guides[frame, channel], offer, aim.exact, memory[channel], b, table)
            for at in range(0, mine * table.size, LANES):
                so_far = load(tables[-1], at) if channel else repeat(0)
                store(tables[-1], at, so_far + load(table, at))
        for channel in range(-mine, channels):  # -1 is their sum
            own = mine if channel >= 0 else 0
            count = sum_by_peak(tables[channel], peaks[own], sums)
            _judge(sums, count, aim.noisiness, glide, low_bin, change_ends, turns[own])
            if own:
                _turn_apart(count, aim, pace, peaks[0, 0, :bins], turns)
            else:
                _turn_together(count, aim, pace, size, turns[0])
            if channel < 0:
                continue
            here, kept, out = now[frame, channel], memory[channel], held[frame, channel]
            for b in range(0, row - SLACK, LANES):
                share = _rotate(
                    here, peaks[own], turns[own], peaks[0], turns[0], aim.is_near_attack, kept, b
                )
                if b < offers.shape[2]:
                    offer = load(offers[frame, channel], b)
                    share = _hand_over(here, guides[frame, channel], offer, share, kept, b)
                for ahead in (here, next_[channel], out):  # the next frame's
                    prefetch(ahead, channels * here.size + 2 * b, POINT)
                x, y = load_pair(here, b, row - SLACK)
                store_pair(out, b, row - SLACK, (x * share, y * share))


@inlined
def _stand_out(here: Floats, bins: int, levels: Floats) -> None:
    """levels[0, b] = how far bin b lies over the mean level around it, in decibels"""
    width, second = here.shape[1], levels.shape[1]
    for b in range(0, width, LANES):
        store(levels, EDGE + b, TO_DB * log(squared(load_pair(here, b, width)) + 1e-30))
    for b in range(0, EDGE, LANES):
        store(levels, EDGE - LANES - b, mirrored(load(levels, EDGE + 1 + b)))
        store(levels, EDGE + bins + b, mirrored(load(levels, EDGE + bins - 1 - LANES - b)))
    for b in range(0, width + 2 * EDGE, LANES):
        store(levels, second + b, sum_of(levels, b, 1, AROUND))
    for b in range(0, width, LANES):
        around = sum_of(levels, second + EDGE + b - AROUND * AROUND // 2, AROUND, AROUND)
        store(levels, b, load(levels, EDGE + b) - around * (1 / (AROUND * AROUND)))


@traced
def _tabulate(
    here: Floats, onward: Floats, memory: Floats, levels: Floats, b: int, table: Floats
) -> None:
    """x + j y = last rotation * onward * conj(here); change = |onward| - |last frame|"""
    own, later = (load_pair(one, b, one.shape[1]) for one in (here, onward))
    power, last, numbers = squared(own), _get(memory, SIZE, b), lane_numbers() + b
    x, y = against(product(_rotation(memory, b), later), own)
    change = sqrt(squared(later)) - last
    fields = {
        MOMENT: power * numbers,
        POWER: power,
        X: x,
        Y: y,
        LAST_POWER: last * last,
        LAST_MOMENT: last * last * numbers,
        CHANGE_POWER: change * change,
        PROMINENCE: power * (load(levels, b) + WAS_HELD_DB * _get(memory, HELD, b)),
    }
    for field, value in fields.items():
        _set(table, field, b, value)
    _set(memory, SIZE, b, sqrt(power))


@traced
def _pull(
    here: Floats, guide: Floats, offer: Vector, exact: float, memory: Floats, b: int, table: Floats
) -> None:
    """x + j y += pull * guide * conj(here), where the guide has any offer to make"""
    pull = LEAD_IN * maximum(offer, 1 - exact) + FOLLOW * _get(memory, TAKEN, b)
    pull = if_below(offer, 0, 0, pull)
    x, y = against(load_pair(guide, b, guide.shape[1]), load_pair(here, b, here.shape[1]))
    _set(table, X, b, _get(table, X, b) + pull * x)
    _set(table, Y, b, _get(table, Y, b) + pull * y)


@inlined
def _judge(
    sums: Floats,
    count: int,
    noisiness: float,
    glide: float,
    low_bin: float,
    change_ends: tuple[float, float],
    turns: Floats,
) -> None:
    """Each peak gets its findings, how far it is held, and its continued rotation."""
    whole = repeat(0)
    for peak in range(0, count, LANES):
        power, last = _get(sums, POWER, peak) + TINY, _get(sums, LAST_POWER, peak)
        place, rise = _get(sums, MOMENT, peak) / power, power / (last + 1e-6 * power + TINY)
        change = sqrt(_get(sums, CHANGE_POWER, peak) / (power + last))
        standing = _get(sums, PROMINENCE, peak) / power + STEADY_DB * ramp(change, STEADY)
        least = if_below(place, low_bin, 1 - noisiness, 0)
        held = minimum(maximum(ramp(standing, PROMINENCE_DB), least), ramp(change, change_ends))
        _set(turns, HELD, peak, minimum(held, ramp(rise, RISE)))
        _set(turns, PLACE, peak, place)
        _set(turns, CHANGED, peak, maximum(change - LEAST_CHANGE, 0))
        _set(turns, RISEN, peak, rise)
        whole += _get(sums, POWER, peak)
    # Added to each peak's rotation, so that rounding noise sets no phase for a later note.
    rest = QUIET * total(whole) + TINY
    for peak in range(0, count, LANES):
        last = _get(sums, LAST_POWER, peak)
        step = _get(turns, PLACE, peak) - _get(sums, LAST_MOMENT, peak) / (last + TINY)
        glides = is_below(0, _get(turns, HELD, peak)) * is_below(1e-30, last)
        continued = unit(_get(sums, X, peak) + rest, _get(sums, Y, peak))
        _set_rotation(turns, peak, product(continued, phasor(glides * glide * step)))


@inlined
def _turn_together(count: int, aim: Record, pace: float, size: int, turns: Floats) -> None:
    new = NEW_AT_ATTACK if aim.is_near_attack else NEW
    for peak in range(0, count, LANES):
        change, newness = _get(turns, CHANGED, peak), _get(turns, RISEN, peak) - new
        unheld = UNHELD_TURN * ramp(_get(turns, HELD, peak), (UNHELD, 0.0))
        limit = aim.trust * (minimum(change, MOST_TURN) + unheld) + maximum(newness, 0)
        shift = if_below(0, newness, aim.attack_shift, aim.shift)
        waveform = phasor(_get(turns, PLACE, peak) * shift * (1 / size))
        gliding = aim.exact * ramp(change, GLIDING)
        is_there = _turn_toward(turns, peak, waveform, limit, gliding * _capture(change, pace))
        _set(turns, LOCKED, peak, gliding * is_there)


@inlined
def _turn_apart(count: int, aim: Record, pace: float, shared_peaks: Floats, turns: Floats) -> None:
    """Turns those of turns[1] toward the shared peaks at their places."""
    own, shared = turns[1], turns[2]
    for peak in range(count):
        place = np.uint64(min(math.trunc(own[PLACE, peak] + 0.5), len(shared_peaks) - 1))
        for field in (COSINE, SINE, LOCKED):
            shared[field, peak] = turns[0, field, np.uint32(shared_peaks[place])]
    for peak in range(0, count, LANES):
        held, change = _get(own, HELD, peak), _get(own, CHANGED, peak)
        gliding = aim.exact * ramp(change, GLIDING)
        limit = minimum(1.5 * change + 1e-3, MOST_CHANNEL_TURN)
        limit += UNHELD_TURN * ramp(held, (2 * UNHELD, UNHELD))
        capture = gliding * _capture(change, pace)
        is_there = _turn_toward(own, peak, _rotation(shared, peak), limit, capture)
        locked = minimum(gliding, _get(shared, LOCKED, peak))
        _set(own, LOCKED, peak, locked * if_below(UNHELD, held, is_there, 1))


@traced
def _rotate(
    here: Floats,
    peaks: Floats,
    turns: Floats,
    shared_peaks: Floats,
    shared_turns: Floats,
    is_near_attack: float,
    memory: Floats,
    b: int,
) -> Vector:
    """Gives each bin's held share. A peak that is not held takes each bin's shared rotation."""
    held, locked = by_bin(turns, HELD, peaks, b), by_bin(turns, LOCKED, peaks, b)
    cosine, sine = (
        if_below(UNHELD, held, by_bin(turns, n, peaks, b), by_bin(shared_turns, n, shared_peaks, b))
        for n in (COSINE, SINE)
    )
    # A frame that reaches back before an attack would start a new partial early.
    most = if_below(0, is_near_attack, _get(memory, HELD, b), 1)
    store_pair(here, b, here.shape[1], product(load_pair(here, b, here.shape[1]), (cosine, sine)))
    _set_rotation(memory, b, (cosine, sine))
    _set(memory, HELD, b, held)
    return minimum(held * (1 - locked), most)


@traced
def _hand_over(
    here: Floats, guide: Floats, offer: Vector, share: Vector, memory: Floats, b: int
) -> Vector:
    """Gives the held share, which has what the guide took over."""
    own, other = (load_pair(one, b, one.shape[1]) for one in (here, guide))
    offer, cosine = maximum(offer, 0), against(unit(*own), unit(*other))[0]
    agreement = maximum(ramp(cosine, AGREEMENT), _get(memory, TAKEN, b))
    _set(memory, TAKEN, b, agreement * minimum(2 * offer, 1))
    x, y = (own[part] + (other[part] - own[part]) * offer * agreement for part in (0, 1))
    store_pair(here, b, here.shape[1], (x, y))
    return share + (1 - share) * offer * agreement


@traced
def _turn_toward(turns: Floats, peak: int, aim: Complex, limit: Vector, capture: Vector) -> Vector:
    """Gives 1 for the peaks that got there."""
    (x, y), (u, v) = _rotation(turns, peak), aim
    limit, reach = minimum(limit, 1e3), minimum(maximum(limit, capture), 1e3)
    # By the chord, because the cosine of a small angle is lost in rounding.
    is_there = is_below(squared((x - u, y - v)) * (1 + reach * reach), 4 * reach * reach)
    scale = 1 / (1 + limit * limit)
    sine = if_below(y * u, x * v, 2, -2) * limit * scale
    x, y = product((x, y), ((1 - limit * limit) * scale, sine))
    _set_rotation(turns, peak, (if_below(0, is_there, u, x), if_below(0, is_there, v, y)))
    return is_there


@traced
def _get(rows: Floats, row: int, at: int) -> Vector:
    return load(rows, row * rows.shape[1] + at)


@traced
def _set(rows: Floats, row: int, at: int, value: Vector) -> None:
    store(rows, row * rows.shape[1] + at, value)


@traced
def _rotation(rows: Floats, at: int) -> Complex:
    return _get(rows, COSINE, at), _get(rows, SINE, at)


@traced
def _set_rotation(rows: Floats, at: int, rotation: Complex) -> None:
    _set(rows, COSINE, at, rotation[0])
    _set(rows, SINE, at, rotation[1])


@traced
def _capture(change: Vector, pace: float) -> Vector:
    return CAPTURE + STRAINED_CAPTURE * absolute(repeat(pace) - 1) * change
