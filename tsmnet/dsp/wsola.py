"""WSOLA's search: moves each frame to where the waveform best continues the frame before it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import first_lanes
from tsmnet.dsp.kernels.lanes import LANES, padded, zeros
from tsmnet.dsp.kernels.rows import sum_of
from tsmnet.dsp.kernels.simd import (
    absolute,
    if_below,
    lane_numbers,
    load,
    load_one,
    maximum,
    most,
    repeat,
    sqrt,
    store,
    total,
)
from tsmnet.dsp.kernels.tracing import Vector, traced
from tsmnet.dsp.spectra.stft import Positions

SEARCH_RATE = 11025  # the coarse search; its best place is then refined at the full rate
SUMMED = 8  # squares at a time, on the way to an energy
Totals = tuple[Vector, Vector, Vector, Vector, Vector, Vector]  # which fill the registers
LAGS_AT_ONCE = 6 * LANES
FLAT = 1e-7  # a peak with less bend than this says nothing about fractions of a sample

# What the search carries from frame to frame:
LAST_PLACE, LAST_DELAY, LAST_FIT, LAST_UNBROKEN = range(4)


class Alignment(NamedTuple):
    """By frame."""

    places: Positions  # in the source
    delays: Floats  # fractions of a sample
    fits: Floats  # the correlation at the last splice
    is_unbroken: NDArray[np.bool_]  # no splice since the start or a pinned frame; its fit is 0


@dataclass
class WsolaAligner:
    """All channels move together. Lengths are in samples."""

    sample_rate: int
    _: KW_ONLY
    hop: int
    compared: int  # the length that is correlated
    reach: int  # how far a frame may move, either way
    distance_cost: float  # in units of correlation, at the end of the reach
    least_fit: float  # below this a frame stays where the time map puts it
    climbs: bool = False  # to the fit's peak, off which the cost pulls a low tone out of phase

    def __post_init__(self) -> None:
        self._step = max(1, round(self.sample_rate / SEARCH_RATE))
        self._state = np.full(4, np.inf)
        self._size = self.compared // self._step // SUMMED * SUMMED
        self._reach = self.reach // self._step
        self._work = zeros(3, padded(self._size + 2 * self._reach + LAGS_AT_ONCE + LANES))

    @property
    def margin(self) -> int:
        """How much source it needs around the frames, at speeds up to 4."""
        return self.compared + 2 * self.reach + 5 * self.hop + 4 * self._step

    def __call__(self, wanted: Positions, pinned: np.ndarray, source: Excerpt) -> Alignment:
        """Frames that are `pinned` stay where they are `wanted`."""
        if math.isinf(self._state[LAST_PLACE]):
            self._state[:] = wanted[0] - self.hop, 0, 0, True
        self._state[LAST_PLACE] -= source.start
        step, count = self._step, len(wanted)
        size, reach = self._size, self._reach
        delays, fits = np.zeros(count, np.float32), np.zeros(count, np.float32)
        found = Alignment(wanted - source.start, delays, fits, np.zeros(count, bool))
        # Compared where two frames cross over; anywhere else a glide would come out early or late.
        half, natural = (size * step + self.hop) // 2, int(self._state[LAST_PLACE]) + self.hop
        places = found.places.tolist()
        low = max(0, min(natural, min(places) - (reach + 3) * step) - half)
        high = max(natural, max(places) + (reach + 3) * step + self.hop) - half
        length = (high - low) // step + size + 1
        coarse = np.zeros((len(source.audio), step, length + LAGS_AT_ONCE + 2 * LANES), np.float32)
        known = max(0, min(length * step, source.audio.shape[1] - low - step + 1))
        _decimate(source.audio, low, known, np.empty(known + LANES, np.float32), coarse)
        _align(
            source.audio,
            coarse,
            low,
            pinned,
            self._state,
            self._work,
            *found,
            self.hop,
            half,
            size,
            reach,
            self.distance_cost,
            self.least_fit,
            2 * self.reach * self.climbs,
        )
        self._state[LAST_PLACE] += source.start
        found.places[:] += source.start
        return found


@compiled
def _decimate(audio: Audio, start: int, count: int, sums: Floats, out: Floats) -> None:
    """out[channel, phase, n] = the sum of `step` samples from start + n * step + phase on

    It makes `count` such sums for each channel.
    """
    step = out.shape[1]
    for channel in range(len(audio)):
        first = channel * audio.shape[1] + start
        for i in range(0, count - LANES + 1, LANES):
            value = load(audio, first + i)
            for later in range(first + i + 1, first + i + step):
                value += load(audio, later)
            store(sums, i, value)
        for i in range(count - count % LANES, count):
            value = load_one(audio, first + i)
            for later in range(first + i + 1, first + i + step):
                value += load_one(audio, later)
            store(sums, i, value)
        for phase in range(step):
            for n in range((count - phase + step - 1) // step):
                out[channel, phase, n] = sums[np.uint64(n * step + phase)]


@compiled
def _align(
    audio: Audio,
    coarse: Floats,
    low: int,
    pinned: np.ndarray,
    state: np.ndarray,
    work: Floats,
    places: Positions,
    delays: Floats,
    fits: Floats,
    is_unbroken: np.ndarray,
    hop: int,
    half: int,
    size: int,
    reach: int,
    distance_cost: float,
    least_fit: float,
    most_climb: int,
) -> None:
    """Moves each of the `places` to the p within reach that maximises
        fit(last place + hop, p) - distance_cost * |p - place| / reach

    `size` and `reach` count the samples of `coarse`, which starts at the place `low`.
    """
    step = coarse.shape[1]
    for frame in range(len(places)):
        place = wanted = places[frame]
        natural = math.trunc(state[LAST_PLACE]) + hop
        if pinned[frame]:
            state[LAST_PLACE], state[LAST_DELAY], state[LAST_FIT] = wanted, 0, 0
            state[LAST_UNBROKEN] = True
            continue
        if natural != wanted:  # or no search could find a better place
            first = wanted - reach * step
            _correlate(coarse, natural - half - low, first - half - low, size, reach, work)
            place = first + _best_lag(work[0], reach, distance_cost, most_climb) * step
        delay, fit = state[LAST_DELAY], state[LAST_FIT]
        if abs(place - natural) <= step:
            place = natural  # an unbroken continuation fits perfectly, and proves nothing new
        else:
            state[LAST_UNBROKEN] = False
            place, offset, fit = _refine(audio, natural - half, place - half, size * step, step)
            shift = round(delay - offset)
            place, delay = place + half - shift, delay - offset - shift
            if fit < least_fit:
                place, delay = wanted, 0.0
        places[frame], delays[frame], fits[frame] = place, delay, fit
        is_unbroken[frame] = state[LAST_UNBROKEN]
        state[LAST_PLACE], state[LAST_DELAY], state[LAST_FIT] = place, delay, fit


@inlined
def _best_lag(fits: Floats, reach: int, distance_cost: float, most_climb: int) -> int:
    lags, scores = repeat(reach), repeat(-9)  # the best in each lane, from below any score
    for first in range(0, 2 * reach + 1, LANES):
        lag = lane_numbers() + first
        score = load(fits, first) - distance_cost / reach * absolute(lag - reach)
        score = if_below(2 * reach, lag, -9, score)
        lags, scores = if_below(scores, score, lag, lags), maximum(scores, score)
    lags = if_below(scores, most(scores), 2 * reach, lags)
    best = math.trunc(-most(0 - lags))  # the first of equals
    for _ in range(most_climb):
        if fits[max(best - 1, 0)] > fits[best]:
            best -= 1
        elif fits[min(best + 1, 2 * reach)] > fits[best]:
            best += 1
        else:
            break
    return best


@inlined
def _correlate(
    coarse: Floats, template: int, first: int, size: int, reach: int, work: Floats
) -> None:
    """work[0, lag] = the fit of the `template` with the part `lag` steps after `first`"""
    (_, step, length), squares, sums = coarse.shape, work.shape[1], 2 * work.shape[1]
    lags, owns = 2 * reach + 1, repeat(0)
    for i in range(0, sums, LANES):
        store(work, i, 0)
    for channel in range(0, coarse.size, step * length):
        one = channel + template % step * length + template // step
        around = channel + first % step * length + first // step
        for i in range(0, size, LANES):
            owns += load(coarse, one + i) * load(coarse, one + i) * first_lanes(size - i)
        for i in range(0, size + lags + LANES, LANES):
            value = load(coarse, around + i)
            store(work, squares + i, load(work, squares + i) + value * value)
        for lag in range(0, lags, LAGS_AT_ONCE):
            _add_products(coarse, one, around + lag, size, work, lag)
    # Summed afresh for each lag: a running sum would carry a loud sample's rounding on.
    for i in range(0, size + lags, LANES):
        store(work, sums + i, sum_of(work, squares + i, 1, SUMMED))
    own = total(owns)
    for lag in range(0, lags, LANES):
        energy = repeat(0)
        for i in range(0, size, SUMMED):
            energy += load(work, sums + lag + i)
        scale = sqrt(repeat(own)) * sqrt(maximum(energy, 1e-6 * own))
        store(work, lag, load(work, lag) / (scale + 1e-36))


@inlined
def _add_products(
    coarse: Floats, template: int, around: int, size: int, sums: Floats, lag: int
) -> None:
    """sums[lag + n] += sum(coarse[template + i] * coarse[around + n + i]), for LAGS_AT_ONCE

    Two samples that lie a vector apart share nearly all their loads, which would set the pace.
    """
    totals = _totals(sums, lag)
    for block in range(0, size, 2 * LANES):
        for i in range(block, min(block + LANES, size)):
            other = load_one(coarse, template + i + LANES) if i + LANES < size else repeat(0)
            totals = _added(totals, load_one(coarse, template + i), other, coarse, around + i)
    _keep(totals, sums, lag)


@traced
def _totals(sums: Floats, lag: int) -> Totals:
    return tuple(load(sums, lag + at) for at in range(0, LAGS_AT_ONCE, LANES))  # type: ignore[return-value]


@traced
def _added(totals: Totals, one: Vector, other: Vector, coarse: Floats, at: int) -> Totals:
    rows = [load(coarse, at + n * LANES) for n in range(len(totals) + 1)]
    return tuple(so_far + one * rows[n] + other * rows[n + 1] for n, so_far in enumerate(totals))  # type: ignore[return-value]


@traced
def _keep(totals: Totals, sums: Floats, lag: int) -> None:
    for n, so_far in enumerate(totals):
        store(sums, lag + n * LANES, so_far)


@inlined
def _refine(
    audio: Audio, template: int, start: int, size: int, step: int
) -> tuple[int, float, float]:
    """The best whole place near `start`, the fraction beyond it, and the fit there.

    Whole samples alone would make a voice's pitch jitter by a few cents.
    """
    moves = 0
    while True:
        below, here, above = _fits(audio, template, start, size)
        if moves == step or max(below, above) <= here:
            break
        start, moves = start + (1 if above >= below else -1), moves + 1
    bend = 2 * here - below - above
    return start, min(0.5, max(-0.5, (above - below) / (2 * bend))) if bend > FLAT else 0.0, here


@inlined
def _fits(audio: Audio, first: int, second: int, size: int) -> tuple[float, float, float]:
    """fit = sum(a * b) / sqrt(sum(a^2) * sum(b^2)), for the parts a and b at these two places

    Between those for b a sample earlier and later.
    """
    own = below = here = above = earlier = power = later = repeat(0)
    for channel in range(0, audio.size, audio.shape[1]):
        for i in range(0, size, LANES):
            # The last vector lies back, so that it ends with the parts.
            at = channel + min(i, size - LANES)
            is_new = 1 - first_lanes(channel + i - at)
            a, b = load(audio, first + at) * is_new, load(audio, second + at) * is_new
            u, v = load(audio, second + at - 1) * is_new, load(audio, second + at + 1) * is_new
            below, here, above = below + a * u, here + a * b, above + a * v
            own, earlier, power, later = own + a * a, earlier + u * u, power + b * b, later + v * v
    one = np.float64(total(own))
    return (
        total(below) / math.sqrt(one * total(earlier) + 1e-100),
        total(here) / math.sqrt(one * total(power) + 1e-100),
        total(above) / math.sqrt(one * total(later) + 1e-100),
    )
