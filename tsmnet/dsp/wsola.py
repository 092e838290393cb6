"""WSOLA's search: moves each frame to where the waveform best continues the frame before it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.simd import LANES, Vector, load, load_one, maximum, repeat, sqrt, store
from tsmnet.dsp.spectra.stft import Positions

SEARCH_RATE = 11025  # the coarse search; its best place is then refined at the full rate
LAGS_AT_ONCE = 7 * LANES  # which fills the registers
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

    @property
    def margin(self) -> int:
        """How much source it needs around the frames, at speeds up to 4."""
        return self.compared + 2 * self.reach + 5 * self.hop + 4 * self._step

    def __call__(self, wanted: Positions, pinned: np.ndarray, source: Excerpt) -> Alignment:
        """Frames that are `pinned` stay where they are `wanted`."""
        if math.isinf(self._state[LAST_PLACE]):
            self._state[:] = wanted[0] - self.hop, 0, 0, True
        self._state[LAST_PLACE] -= source.start
        places, delays, fits, is_unbroken = _align(
            source.audio,
            wanted - source.start,
            pinned,
            self._state,
            hop=self.hop,
            size=self.compared // self._step // LANES * LANES,
            reach=self.reach // self._step,
            step=self._step,
            distance_cost=self.distance_cost,
            least_fit=self.least_fit,
            most_climb=2 * self.reach * self.climbs,
        )
        self._state[LAST_PLACE] += source.start
        return Alignment(places + source.start, delays, fits, is_unbroken)


@compiled
def _align(
    audio: Audio,
    wanted: Positions,
    pinned: np.ndarray,
    state: np.ndarray,
    hop: int,
    size: int,
    reach: int,
    step: int,
    distance_cost: float,
    least_fit: float,
    most_climb: int,
) -> tuple[Positions, Floats, Floats, NDArray[np.bool_]]:
    """place = the p within reach of wanted that maximises
        fit(last place + hop, p) - distance_cost * |p - wanted| / reach

    `size` and `reach` count every `step`th sample.
    """
    places = wanted.copy()
    delays = np.zeros(len(wanted), np.float32)
    fits = np.zeros(len(wanted), np.float32)
    is_unbroken = np.zeros(len(wanted), np.bool_)
    # Compared where the two frames cross over; anywhere else a glide would come out early or late.
    half = (size * step + hop) // 2
    low = high = int(state[LAST_PLACE]) + hop
    for place in wanted:
        low, high = (
            min(low, place - (reach + 3) * step),
            max(high, place + (reach + 3) * step + hop),
        )
    low = max(0, low - half)
    coarse = _decimated(audio, low, high - half + size * step, step)
    scores = np.empty(2 * reach + LAGS_AT_ONCE, np.float32)
    work = np.zeros((2, size + len(scores)), np.float32)
    for frame in range(len(wanted)):
        if pinned[frame]:
            state[LAST_PLACE], state[LAST_DELAY], state[LAST_FIT] = wanted[frame], 0, 0
            state[LAST_UNBROKEN] = True
            continue
        natural = int(state[LAST_PLACE]) + hop
        if natural == wanted[frame]:  # no search could find a better place
            delays[frame], fits[frame] = state[LAST_DELAY], state[LAST_FIT]
            is_unbroken[frame], state[LAST_PLACE] = state[LAST_UNBROKEN], natural
            continue
        first = wanted[frame] - reach * step
        _correlate(coarse, natural - half - low, first - half - low, size, reach, work, scores)
        best = _best_lag(scores, reach, distance_cost, most_climb)
        place, delay, fit = first + best * step, state[LAST_DELAY], state[LAST_FIT]
        if abs(place - natural) <= step:
            place = natural  # an unbroken continuation fits perfectly, and proves nothing new
        else:
            state[LAST_UNBROKEN] = False
            place, offset, fit = _refine(audio, natural - half, place - half, size * step, step)
            shift = round(delay - offset)
            place, delay = place + half - shift, delay - offset - shift
            if fit < least_fit:
                place, delay = wanted[frame], 0.0
        places[frame], delays[frame], fits[frame] = place, delay, fit
        is_unbroken[frame] = state[LAST_UNBROKEN]
        state[LAST_PLACE], state[LAST_DELAY], state[LAST_FIT] = place, delay, fit
    return places, delays, fits, is_unbroken


@inlined
def _best_lag(fits: Floats, reach: int, distance_cost: float, most_climb: int) -> int:
    cost = distance_cost / reach
    best, best_score = reach, -9.0  # below any score
    for lag in range(2 * reach + 1):
        score = fits[lag] - cost * abs(lag - reach)
        if score > best_score:
            best, best_score = lag, score
    for _ in range(most_climb):
        if fits[max(best - 1, 0)] > fits[best]:
            best -= 1
        elif fits[min(best + 1, 2 * reach)] > fits[best]:
            best += 1
        else:
            break
    return best


@compiled
def _decimated(audio: Audio, start: int, stop: int, step: int) -> Floats:
    """out[channel, phase, n] = the sum of `step` samples from start + n * step + phase on"""
    count = (stop - start) // step + 1
    out = np.zeros((len(audio), step, count + LAGS_AT_ONCE + 2 * LANES), np.float32)
    sums = np.empty(count * step, np.float32)
    for channel in range(len(audio)):
        sums[:] = 0
        for shift in range(step):
            samples = audio[channel, start + shift :]
            for i in range(min(len(sums), len(samples))):
                sums[i] += samples[i]
        for phase in range(step):
            for n in range(count):
                out[channel, phase, n] = sums[np.uint64(n * step + phase)]
    return out


@inlined
def _correlate(
    coarse: Floats, template: int, first: int, size: int, reach: int, work: Floats, fits: Floats
) -> None:
    """fits[lag] = the fit of the `template` with the part `lag` steps after `first`"""
    step, squares, energies = coarse.shape[1], work[0], work[1]
    lags, own = 2 * reach + 1, np.float32(0)
    fits[:] = 0
    squares[:] = 0
    for channel in range(len(coarse)):
        one = coarse[channel, template % step, template // step : template // step + size]
        around = coarse[channel, first % step, first // step :]
        for i in range(size):
            own += one[i] * one[i]
        for i in range(size + lags):
            squares[i] += around[i] * around[i]
        for lag in range(0, lags, LAGS_AT_ONCE):
            _add_products(one, around[lag:], fits[lag:])
    energy = 0.0
    for i in range(size):
        energy += squares[i]
    for lag in range(lags):
        energies[lag] = energy
        energy += np.float64(squares[lag + size]) - squares[lag]
    for lag in range(0, lags, LANES):
        scale = math.sqrt(own) * sqrt(maximum(load(energies, lag), 1e-6 * own))
        store(fits, lag, load(fits, lag) / (scale + 1e-36))


@inlined
def _add_products(template: Floats, around: Floats, sums: Floats) -> None:
    """sums[lag] += sum(template[i] * around[lag + i]), for the first LAGS_AT_ONCE

    Two samples that lie a vector apart share nearly all their loads, which would set the pace.
    """
    a = b = c = d = e = f = g = repeat(0)
    for block in range(0, len(template), 2 * LANES):
        has_pair = block + LANES < len(template)
        for i in range(block, block + LANES):
            one = load_one(template, i)
            other = load_one(template, i + LANES) if has_pair else repeat(0)
            p, q, r, s = _four(around, i)
            t, u, v, w = _four(around, i + 4 * LANES)
            a, b, c, d = a + one * p, b + one * q, c + one * r, d + one * s
            e, f, g = e + one * t, f + one * u, g + one * v
            a, b, c, d = a + other * q, b + other * r, c + other * s, d + other * t
            e, f, g = e + other * u, f + other * v, g + other * w
    for index, more in enumerate((a, b, c, d, e, f, g)):
        store(sums, index * LANES, load(sums, index * LANES) + more)


@inlined
def _four(row: Floats, at: int) -> tuple[Vector, Vector, Vector, Vector]:
    return (
        load(row, at),
        load(row, at + LANES),
        load(row, at + 2 * LANES),
        load(row, at + 3 * LANES),
    )


@compiled
def _refine(
    audio: Audio, template: int, start: int, size: int, step: int
) -> tuple[int, float, float]:
    """The best whole place near `start`, the fraction beyond it, and the fit there.

    Whole samples alone would make a voice's pitch jitter by a few cents.
    """
    below, here, above = (
        _fit(audio, template, start - 1, size),
        _fit(audio, template, start, size),
        _fit(audio, template, start + 1, size),
    )
    for _ in range(step):
        if above > here and above >= below:
            start += 1
            below, here, above = here, above, _fit(audio, template, start + 1, size)
        elif below > here:
            start -= 1
            below, here, above = _fit(audio, template, start - 1, size), below, here
    bend = 2 * here - below - above
    return start, min(0.5, max(-0.5, (above - below) / (2 * bend))) if bend > FLAT else 0.0, here


@compiled
def _fit(audio: Audio, first: int, second: int, size: int) -> float:
    """fit = sum(a * b) / sqrt(sum(a^2) * sum(b^2)), for the parts a and b at these two places"""
    dot = one = other = np.float32(0)
    for channel in range(len(audio)):
        a, b = audio[channel, first : first + size], audio[channel, second : second + size]
        for i in range(size):
            dot += a[i] * b[i]
            one += a[i] * a[i]
            other += b[i] * b[i]
    return np.float64(dot) / math.sqrt(np.float64(one) * np.float64(other) + 1e-100)
