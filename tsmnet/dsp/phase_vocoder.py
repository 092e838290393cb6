"""A phase-locked vocoder: each spectral peak is rotated as a whole, alike in all channels."""

import math

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.simd import LANES, load, padded, repeat, store
from tsmnet.dsp.spectra.fft import Planes, analyse
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.stft import OVERLAP, Positions, hann, synthesis_window

QUIET = 1e-8  # of a frame's power: below this a peak is rounding noise

FOLLOW_GUIDE, KEEP_SHAPE, DELAY = range(3)  # columns of `pulls`
REAL, IMAG, POWER, MOMENT = range(4)  # rows of sums by bin or by peak; the moment is power x bin


class PhaseVocoder:
    """Carries each bin's phase rotation from frame to frame. No phase is ever unwrapped.

    A frame is compared with what the source does one hop after the frame before it, and rotated
    so that it continues that as well as it can.
    """

    def __init__(self, channels: int, size: int, live_hop: int | None = None) -> None:
        """With a `live_hop` it plays only the middle two hops of each frame, and so ends sooner."""
        self.size = size
        self.hop = live_hop or size // OVERLAP
        played = 2 * live_hop if live_hop else size
        self.output = OverlapAdd(channels, played, self.hop)
        self._window = synthesis_window(size, OVERLAP)
        if live_hop:
            self._window = np.pad(hann(played), (size - played) // 2) / hann(size).clip(QUIET)
        self._phasors = np.zeros((2, padded(size // 2 + 1)), np.float32)
        self._phasors[REAL] = 1
        self._last: int | None = None

    def rotated(
        self,
        taken: Positions,
        source: Excerpt,
        pulls: Floats | None = None,
        guide: Planes | None = None,
    ) -> Planes:
        """The next frames, from these places in the source.

        `pulls` is (frames, 3): how hard a frame is rotated toward the `guide`, how hard toward a
        pure delay, which keeps the waveform's shape, and that delay in samples. The `guide` has
        only the frames that follow it.
        """
        count = len(taken)
        spectra, onward = self.analysed(taken, source)
        pulls = np.zeros((count, 3), np.float32) if pulls is None else pulls
        lead = spectra if guide is None else guide
        _rotate_peaks(spectra, onward, lead, pulls, self._phasors, self.size)
        return spectra[:count]

    def analysed(self, taken: Positions, source: Excerpt) -> tuple[Planes, Positions]:
        """The next frames and then more; and for each, the one that follows the frame before."""
        first = int(taken[0]) if self._last is None else self._last + self.hop
        self._last = int(taken[-1])
        places, onward = _with_continuations(taken, first, self.hop)
        return analyse(source, places, hann(self.size)), onward

    def play(self, centres: Positions, spectra: Planes) -> None:
        self.output.add(centres, spectra, self._window)


@compiled
def _with_continuations(taken: Positions, natural: int, hop: int) -> tuple[Positions, Positions]:
    """The places to analyse, and for each frame the one of them that follows the frame before."""
    places, onward = np.empty(2 * len(taken), np.int64), np.arange(len(taken))
    count = len(taken)
    for frame, place in enumerate(taken):
        places[frame] = place
        if place != natural:  # any other frame is its own continuation
            places[count], onward[frame] = natural, count
            count += 1
        natural = place + hop
    return places[:count], onward


@compiled
def _rotate_peaks(
    now: Planes, onward: Positions, guide: Planes, pulls: Floats, phasors: Floats, size: int
) -> None:
    """Multiplies each peak of each frame X by a rotation of size 1, in place:

    rotation ~ sum((last rotation * onward + follow * guide) * conj(X)) + keep * sum(|X|^2) * delay

    The sums run over the channels and the peak's bins. `phasors` holds the last rotation by bin.
    """
    channels, width, bins = now.shape[1], now.shape[3], size // 2 + 1
    cosines, sines = phasors[REAL], phasors[IMAG]
    sums = np.empty((3, len(cosines)), np.float32)
    peaks = np.empty(bins, np.uint32)
    totals = np.empty((4, bins), np.float32)
    real, imag, power = sums[REAL], sums[IMAG], sums[POWER]
    guided = 0
    for frame in range(len(onward)):
        here, next_, follow = now[frame], now[onward[frame]], pulls[frame, FOLLOW_GUIDE]
        lead = guide[guided] if follow else here
        guided += follow != 0
        for b in range(0, bins, LANES):
            cosine, sine = load(cosines, b), load(sines, b)
            x_sum = y_sum = weight = repeat(0)
            for at in range(b, 2 * channels * width, 2 * width):
                x, y = load(here, at), load(here, at + width)
                u, v = load(next_, at), load(next_, at + width)
                aim_x = cosine * u - sine * v + follow * load(lead, at)
                aim_y = cosine * v + sine * u + follow * load(lead, at + width)
                x_sum += aim_x * x + aim_y * y
                y_sum += aim_y * x - aim_x * y
                weight += x * x + y * y
            store(real, b, x_sum)
            store(imag, b, y_sum)
            store(power, b, weight)
        count = _sum_by_peak(real, imag, power, peaks, totals)
        _aim(totals, count, pulls[frame, KEEP_SHAPE], -2 * math.pi * pulls[frame, DELAY] / size)
        for b in range(bins):
            cosines[b], sines[b] = totals[REAL, peaks[b]], totals[IMAG, peaks[b]]
        for b in range(0, bins, LANES):
            cosine, sine = load(cosines, b), load(sines, b)
            for at in range(b, 2 * channels * width, 2 * width):
                x, y = load(here, at), load(here, at + width)
                store(here, at, x * cosine - y * sine)
                store(here, at + width, x * sine + y * cosine)


@inlined
def _aim(totals: Floats, count: int, keep: float, angle_a_bin: float) -> None:
    """Turns each peak's sums into its rotation."""
    # Far below the frame's level there is only rounding noise, which must not set a phase
    # that a note starting there later would inherit.
    rest = 1e-60
    for peak in range(count):
        rest += QUIET * totals[POWER, peak]
    for peak in range(count):
        weight = np.float64(totals[POWER, peak]) + 1e-300
        angle = angle_a_bin * totals[MOMENT, peak] / weight
        square = angle * angle  # of half a sample at most, so a short series will do
        x = totals[REAL, peak] + keep * weight * (1 - square / 2 * (1 - square / 12)) + rest
        y = totals[IMAG, peak] + keep * weight * angle * (1 - square / 6 * (1 - square / 20))
        scale = 1 / math.sqrt(x * x + y * y + 1e-200)
        totals[REAL, peak], totals[IMAG, peak] = x * scale, y * scale


@inlined
def _sum_by_peak(
    real: Floats, imag: Floats, power: Floats, peaks: np.ndarray, totals: Floats
) -> int:
    """A peak reaches to the next valley. Branchless, because valleys come unpredictably."""
    peak = np.uint32(0)
    last = len(peaks) - 1
    x = y = weight = moment = np.float32(0)
    for b in range(len(peaks)):
        x, y, weight = x + real[b], y + imag[b], weight + power[b]
        moment += power[b] * np.float32(b)
        totals[REAL, peak], totals[IMAG, peak] = x, y
        totals[POWER, peak] = weight
        totals[MOMENT, peak] = moment
        peaks[b] = peak
        is_valley = (power[max(b - 1, 0)] > power[b]) & (power[b] <= power[min(b + 1, last)])
        peak += np.uint32(is_valley)
        stays = np.float32(1 - np.int32(is_valley))
        x, y, weight, moment = x * stays, y * stays, weight * stays, moment * stays
    return peaks[last] + 1
