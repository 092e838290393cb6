"""The phase-locked vocoder: each spectral peak is turned as a whole, alike in all channels."""

import math
from collections.abc import Iterator

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled, inlined
from tsmnet.dsp.frames import OVERLAP, Positions, analyse, scaled, synthesise, tiles
from tsmnet.dsp.timeline import Excerpt, Overlap, Timeline

LONG = 2048
QUIET = 1e-8


class Vocoder:
    """Carries the turns from frame to frame. No phase is ever unwrapped.

    A frame is compared with what the source does one hop after the frame before it, and turned
    so that it continues that as well as it can.
    """

    def __init__(self, channels: int, size: int) -> None:
        self.size, self.hop = size, size // OVERLAP
        self._turns = np.ones((2, size // 2 + 1), np.float32) * np.array([[1], [0]], np.float32)
        self._overlap = Overlap(channels, size, self.hop)
        self._last: int | None = None

    def run(
        self,
        centres: Positions,
        taken: Positions,
        source: Excerpt,
        guide: Excerpt | None = None,
        pulls: Audio | None = None,
    ) -> Audio:
        """Frames `taken` from the source go to `centres`; returns the audio that is complete.

        `pulls` is (frames, 3): how hard a frame is turned toward the `guide`, how hard toward a
        pure delay, which keeps the waveform's shape, and that delay in samples.
        """
        before = np.r_[taken[0] - self.hop if self._last is None else self._last, taken[:-1]]
        self._last = int(taken[-1])
        pulls = np.zeros((len(centres), 3), np.float32) if pulls is None else pulls
        audio, places = self._overlap.open(centres)
        for tile in tiles(len(centres), self.size):
            now = analyse(source.audio, taken[tile] - source.start, self.size)
            onward = analyse(source.audio, before[tile] + self.hop - source.start, self.size)
            leading = analyse(guide.audio, centres[tile] - guide.start, self.size) if guide else now
            here, ahead, lead = (spectra.view(np.float32) for spectra in (now, onward, leading))
            _turn(here, ahead, lead, pulls[tile], self._turns)
            synthesise(now, places[tile], audio)
        return self._overlap.close()


def vocoded(timeline: Timeline, window: int = LONG) -> Iterator[Audio]:
    """The rendering that holds chords, and blurs attacks and voices."""
    vocoder = Vocoder(timeline.channels, scaled(window, timeline.sample_rate))
    for centres in timeline.frame_runs(vocoder.hop):
        taken = timeline.source_at(centres)
        yield vocoder.run(centres, taken, timeline.excerpt(taken, 2 * vocoder.size))


@compiled
def _turn(now: Audio, onward: Audio, guide: Audio, pulls: Audio, turns: Audio) -> None:
    """Spectra have real and imaginary parts side by side; `turns` has a row for each."""
    bins, cosines, sines = turns.shape[1], turns[0], turns[1]
    sums, peaks = np.empty((3, bins), np.float32), np.empty(bins, np.uint32)
    totals = np.empty((4, bins), np.float32)
    real, imag, power = sums[0], sums[1], sums[2]
    for frame in range(now.shape[1]):
        follow, keep, delay = pulls[frame, 0], pulls[frame, 1], pulls[frame, 2]
        sums[:] = 0
        for channel in range(len(now)):
            here, next_, lead = now[channel, frame], onward[channel, frame], guide[channel, frame]
            for b in range(bins):
                x, y, u, v = here[2 * b], here[2 * b + 1], next_[2 * b], next_[2 * b + 1]
                aim_x = cosines[b] * u - sines[b] * v + follow * lead[2 * b]
                aim_y = cosines[b] * v + sines[b] * u + follow * lead[2 * b + 1]
                sums[0, b] += aim_x * x + aim_y * y
                sums[1, b] += aim_y * x - aim_x * y
                sums[2, b] += x * x + y * y
        count = _sum_by_peak(real, imag, power, peaks, totals)
        # Far below the frame's level there is only rounding noise, which must not set a turn
        # that a note starting there later would inherit.
        rest = 1e-60
        for peak in range(count):
            rest += QUIET * totals[2, peak]
        for peak in range(count):
            weight = np.float64(totals[2, peak]) + 1e-300
            angle = -math.pi * delay * totals[3, peak] / weight / (bins - 1)
            square = angle * angle  # of half a sample at most, so a short series will do
            x_sum = totals[0, peak] + keep * weight * (1 - square / 2 * (1 - square / 12)) + rest
            y_sum = totals[1, peak] + keep * weight * angle * (1 - square / 6 * (1 - square / 20))
            scale = 1 / math.sqrt(x_sum * x_sum + y_sum * y_sum + 1e-200)
            totals[0, peak], totals[1, peak] = x_sum * scale, y_sum * scale
        for b in range(bins):
            cosines[b], sines[b] = totals[0, peaks[b]], totals[1, peaks[b]]
        for channel in range(len(now)):
            here = now[channel, frame]
            for b in range(bins):
                x, y = here[2 * b], here[2 * b + 1]
                here[2 * b], here[2 * b + 1] = (
                    x * cosines[b] - y * sines[b],
                    x * sines[b] + y * cosines[b],
                )


@inlined
def _sum_by_peak(real: Audio, imag: Audio, power: Audio, peaks: np.ndarray, totals: Audio) -> int:
    """A peak reaches to the next valley. Branchless, because valleys come unpredictably."""
    peak, last = np.uint32(0), len(power) - 1
    x = y = weight = moment = np.float32(0)
    for b in range(len(power)):
        x, y, weight = x + real[b], y + imag[b], weight + power[b]
        moment += power[b] * np.float32(b)
        totals[0, peak], totals[1, peak], totals[2, peak], totals[3, peak] = x, y, weight, moment
        peaks[b] = peak
        is_valley = (power[max(b - 1, 0)] > power[b]) & (power[b] <= power[min(b + 1, last)])
        peak += np.uint32(is_valley)
        stays = np.float32(1 - np.int32(is_valley))
        x, y, weight, moment = x * stays, y * stays, weight * stays, moment * stays
    return peaks[last] + 1
