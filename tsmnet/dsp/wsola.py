"""WSOLA's search: moves each frame to where the waveform best continues the frame before it."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.spectra.stft import Positions

SEARCH_RATE = 11025  # the coarse search; its best place is then refined at the full rate
UNROLLED = 8  # samples that `_correlate` takes at a time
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
            size=self.compared // self._step // UNROLLED * UNROLLED,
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
    template = np.empty(size, np.float32)
    around = np.empty(size + 2 * reach + 1, np.float32)
    dots = np.empty(2 * reach + 1, np.float32)
    energies = np.empty(2 * reach + 1)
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
        dots[:] = 0
        energies[:] = 0
        own = 0.0
        for row in audio:
            _decimate(row[natural - half :], step, template)
            _decimate(row[first - half :], step, around)
            own += _correlate(template, around, dots, energies)
        best, best_score = reach, -9.0  # below any score
        for lag in range(2 * reach + 1):
            dots[lag] /= math.sqrt(own * max(energies[lag], 1e-6 * own) + 1e-100)
            dots[lag] -= distance_cost / reach * abs(lag - reach)
        for lag in range(2 * reach + 1):
            if dots[lag] > best_score:
                best, best_score = lag, dots[lag]
        for _ in range(most_climb):
            here = _plain(dots, best, distance_cost)
            if _plain(dots, max(best - 1, 0), distance_cost) > here:
                best -= 1
            elif _plain(dots, min(best + 1, 2 * reach), distance_cost) > here:
                best += 1
            else:
                break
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
def _plain(scores: Floats, lag: int, distance_cost: float) -> float:
    """The fit at this lag, without its cost."""
    reach = len(scores) // 2
    return float(scores[lag] + distance_cost / reach * abs(lag - reach))


@compiled
def _decimate(audio: Audio, step: int, out: Audio) -> None:
    """out[i] = the sum of audio[i * step : (i + 1) * step]"""
    out[:] = 0
    for j in range(step):
        for i in range(len(out)):
            out[i] += audio[np.uint64(i * step + j)]


@compiled
def _correlate(template: Audio, around: Audio, dots: Floats, energies: np.ndarray) -> float:
    """dots[lag] += sum(template[i] * around[lag + i]); energies[lag] += sum(around[lag + i]^2)

    Returns the template's energy.
    """
    size = len(template)
    own = 0.0
    energy = 0.0
    for i in range(size):
        own += template[i] * template[i]
        energy += around[i] * around[i]
    # Along the lags, eight samples at a time: a sum for each lag would spend its time finishing.
    for i in range(0, size - UNROLLED + 1, UNROLLED):
        a, b, c, d, e, f, g, h = template[i : i + 8]
        x = around[i:]
        for j in range(len(dots)):
            near = a * x[j] + b * x[j + 1] + c * x[j + 2] + d * x[j + 3]
            dots[j] += near + e * x[j + 4] + f * x[j + 5] + g * x[j + 6] + h * x[j + 7]
    for lag in range(len(dots)):
        energies[lag] += energy
        energy += around[lag + size] * around[lag + size] - around[lag] * around[lag]
    return own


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
    for row in audio:
        a, b = row[first : first + size], row[second : second + size]
        for i in range(size):
            dot += a[i] * b[i]
            one += a[i] * a[i]
            other += b[i] * b[i]
    return np.float64(dot) / math.sqrt(np.float64(one) * np.float64(other) + 1e-100)
