"""A phase-locked vocoder: each spectral peak is rotated as a whole, alike in all channels."""

import math
from collections.abc import Iterator

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.compiled import compiled, inlined
from tsmnet.dsp.stft import OVERLAP, Positions, add_istft_frames, scaled, stft_frames, tiles
from tsmnet.dsp.timeline import Excerpt, OverlapAdd, Timeline

LONG = 2048  # the window, in samples at 22,050 Hz
QUIET = 1e-8  # of a frame's power: below this a peak is rounding noise

FOLLOW_GUIDE, KEEP_SHAPE, DELAY = range(3)  # columns of `pulls`
REAL, IMAG, POWER, MOMENT = range(4)  # rows of sums by bin or by peak; the moment is power x bin


class PhaseVocoder:
    """Carries each bin's phase rotation from frame to frame. No phase is ever unwrapped.

    A frame is compared with what the source does one hop after the frame before it, and rotated
    so that it continues that as well as it can.
    """

    def __init__(self, channels: int, size: int) -> None:
        self.size = size
        self.hop = size // OVERLAP
        self._phasors = np.ones((2, size // 2 + 1), np.float32) * np.array([[1], [0]], np.float32)
        self._overlap = OverlapAdd(channels, size, self.hop)
        self._last: int | None = None

    def run(
        self,
        centres: Positions,
        taken: Positions,
        source: Excerpt,
        *,
        guide: Excerpt | None = None,
        pulls: Floats | None = None,
    ) -> Audio:
        """Frames `taken` from the source go to `centres`; returns the audio that is complete.

        `pulls` is (frames, 3): how hard a frame is rotated toward the `guide`, how hard toward a
        pure delay, which keeps the waveform's shape, and that delay in samples.
        """
        before = np.r_[taken[0] - self.hop if self._last is None else self._last, taken[:-1]]
        self._last = int(taken[-1])
        pulls = np.zeros((len(centres), 3), np.float32) if pulls is None else pulls
        audio, places = self._overlap.open(centres)
        for tile in tiles(len(centres), self.size):
            now = stft_frames(source.audio, taken[tile] - source.start, self.size)
            onward = stft_frames(source.audio, before[tile] + self.hop - source.start, self.size)
            leading = (
                stft_frames(guide.audio, centres[tile] - guide.start, self.size) if guide else now
            )
            here, ahead, lead = (spectra.view(np.float32) for spectra in (now, onward, leading))
            _rotate_peaks(here, ahead, lead, pulls[tile], self._phasors)
            add_istft_frames(now, places[tile], audio)
        return self._overlap.close()


def phase_vocode(timeline: Timeline, window: int = LONG) -> Iterator[Audio]:
    """The rendering that holds chords, and blurs attacks and voices."""
    vocoder = PhaseVocoder(timeline.channels, scaled(window, timeline.sample_rate))
    for centres in timeline.frame_runs(vocoder.hop):
        taken = timeline.source_at(centres)
        yield vocoder.run(
            centres, taken, timeline.excerpt(taken, timeline.margin(2 * vocoder.size))
        )


@compiled
def _rotate_peaks(
    now: Floats, onward: Floats, guide: Floats, pulls: Floats, phasors: Floats
) -> None:
    """Spectra have real and imaginary parts side by side; `phasors` has a row for each."""
    bins = phasors.shape[1]
    cosines, sines = phasors[REAL], phasors[IMAG]
    sums = np.empty((3, bins), np.float32)
    peaks = np.empty(bins, np.uint32)
    totals = np.empty((4, bins), np.float32)
    real, imag, power = sums[REAL], sums[IMAG], sums[POWER]
    for frame in range(now.shape[1]):
        follow, keep, delay = (
            pulls[frame, FOLLOW_GUIDE],
            pulls[frame, KEEP_SHAPE],
            pulls[frame, DELAY],
        )
        sums[:] = 0
        for channel in range(len(now)):
            here, next_, lead = now[channel, frame], onward[channel, frame], guide[channel, frame]
            for b in range(bins):
                x, y = here[2 * b], here[2 * b + 1]
                u, v = next_[2 * b], next_[2 * b + 1]
                aim_x = cosines[b] * u - sines[b] * v + follow * lead[2 * b]
                aim_y = cosines[b] * v + sines[b] * u + follow * lead[2 * b + 1]
                sums[REAL, b] += aim_x * x + aim_y * y
                sums[IMAG, b] += aim_y * x - aim_x * y
                sums[POWER, b] += x * x + y * y
        count = _sum_by_peak(real, imag, power, peaks, totals)
        # Far below the frame's level there is only rounding noise, which must not set a phase
        # that a note starting there later would inherit.
        rest = 1e-60
        for peak in range(count):
            rest += QUIET * totals[POWER, peak]
        for peak in range(count):
            weight = np.float64(totals[POWER, peak]) + 1e-300
            angle = -math.pi * delay * totals[MOMENT, peak] / weight / (bins - 1)
            square = angle * angle  # of half a sample at most, so a short series will do
            x_sum = totals[REAL, peak] + keep * weight * (1 - square / 2 * (1 - square / 12)) + rest
            y_sum = totals[IMAG, peak] + keep * weight * angle * (
                1 - square / 6 * (1 - square / 20)
            )
            scale = 1 / math.sqrt(x_sum * x_sum + y_sum * y_sum + 1e-200)
            totals[REAL, peak], totals[IMAG, peak] = x_sum * scale, y_sum * scale
        for b in range(bins):
            cosines[b], sines[b] = totals[REAL, peaks[b]], totals[IMAG, peaks[b]]
        for channel in range(len(now)):
            here = now[channel, frame]
            for b in range(bins):
                x, y = here[2 * b], here[2 * b + 1]
                here[2 * b], here[2 * b + 1] = (
                    x * cosines[b] - y * sines[b],
                    x * sines[b] + y * cosines[b],
                )


@inlined
def _sum_by_peak(
    real: Floats, imag: Floats, power: Floats, peaks: np.ndarray, totals: Floats
) -> int:
    """A peak reaches to the next valley. Branchless, because valleys come unpredictably."""
    peak = np.uint32(0)
    last = len(power) - 1
    x = y = weight = moment = np.float32(0)
    for b in range(len(power)):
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
