"""A phase-locked vocoder: each spectral peak is rotated as a whole, alike in all channels."""

import math

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.functions import (
    TINY,
    against,
    load_pair,
    product,
    squared,
    store_pair,
    unit,
)
from tsmnet.dsp.kernels.lanes import LANES, as_aligned, padded, zeros
from tsmnet.dsp.kernels.rows import SLACK
from tsmnet.dsp.kernels.simd import lane_numbers, load, repeat, store, total
from tsmnet.dsp.spectra.fft import Planes, analyse
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.peaks import PEAK_ROWS, POWER, by_bin, sum_by_peak
from tsmnet.dsp.spectra.stft import OVERLAP, Positions, hann, synthesis_window

QUIET = 1e-8  # of a frame's power: below this a peak is rounding noise

FOLLOW_GUIDE, KEEP_SHAPE, DELAY = range(3)  # columns of `pulls`
MOMENT, REAL, IMAG = 0, POWER + 1, POWER + 2  # rows of sums; the moment is power x bin


class Vocoder:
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
            self._window = as_aligned(
                np.pad(hann(played), (size - played) // 2) / hann(size).clip(QUIET)
            )
        self._last: int | None = None
        self._row = padded(size // 2 + 1) + SLACK  # of a table of bins or peaks

    def continuations(self, taken: Positions, source: Excerpt) -> tuple[Planes, np.ndarray]:
        """What the source does one hop after each frame's forerunner, and which frames have one.

        Any other frame is its own continuation.
        """
        places = np.empty_like(taken)
        places[0] = taken[0] if self._last is None else self._last + self.hop
        np.add(taken[:-1], self.hop, places[1:])
        self._last = int(taken[-1])
        is_moved = places != taken
        return analyse(source, places[is_moved], hann(self.size)), is_moved

    def play(self, centres: Positions, spectra: Planes) -> None:
        self.output.add(centres, spectra, self._window)


class PhaseVocoder(Vocoder):
    def __init__(self, channels: int, size: int) -> None:
        super().__init__(channels, size)
        self._phasors = zeros(2, self._row)
        self._phasors[0] = 1
        self._work = (
            zeros(IMAG + 1, self._row),
            zeros(IMAG + 1, self._row),
            zeros(PEAK_ROWS, self._row),
        )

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
        spectra = analyse(source, taken, hann(self.size))
        pulls = np.zeros((len(taken), 3), np.float32) if pulls is None else pulls
        lead = spectra if guide is None else guide
        onward = self.continuations(taken, source)
        _rotate_peaks(spectra, *onward, lead, pulls, self._phasors, *self._work, self.size)
        return spectra


@compiled
def _rotate_peaks(
    now: Planes,
    onward: Planes,
    is_moved: np.ndarray,
    guide: Planes,
    pulls: Floats,
    phasors: Floats,
    table: Floats,
    sums: Floats,
    peaks: Floats,
    size: int,
) -> None:
    """Multiplies each peak of each frame X by a rotation of size 1, in place:

    rotation ~ sum((last rotation * onward + follow * guide) * conj(X)) + keep * sum(|X|^2) * delay

    The sums run over the channels and the peak's bins. `phasors` holds the last rotation by bin.
    """
    channels, width, row = now.shape[1], now.shape[3], table.shape[1]
    guided = moved = 0
    for frame in range(len(now)):
        here, follow = now[frame], pulls[frame, FOLLOW_GUIDE]
        next_ = onward[moved] if is_moved[frame] else here
        lead = guide[guided] if follow else here
        moved += is_moved[frame]
        guided += follow != 0
        whole = repeat(0)
        for b in range(0, width, LANES):
            rotation = load_pair(phasors, b, row)
            x_sum = y_sum = power = repeat(0)
            for at in range(b, 2 * channels * width, 2 * width):
                own = load_pair(here, at, width)
                u, v = product(rotation, load_pair(next_, at, width))
                aim = u + follow * load(lead, at), v + follow * load(lead, at + width)
                x, y = against(aim, own)
                x_sum, y_sum, power = x_sum + x, y_sum + y, power + squared(own)
            store(table, MOMENT * row + b, power * (lane_numbers() + b))
            store(table, POWER * row + b, power)
            store_pair(table, REAL * row + b, row, (x_sum, y_sum))
            whole += power
        # Far below the frame's level there is only rounding noise, which must not set a phase
        # that a note starting there later would inherit.
        rest = QUIET * total(whole) + TINY
        angle_a_bin = -2 * math.pi * pulls[frame, DELAY] / size
        for peak in range(0, sum_by_peak(table, peaks, sums), LANES):
            power = load(sums, POWER * row + peak)
            angle = angle_a_bin * load(sums, MOMENT * row + peak) / (power + TINY)
            square = angle * angle  # of half a sample at most, so a short series will do
            keep = pulls[frame, KEEP_SHAPE] * power
            cosine = 1 - square * (1 / 2 - square * (1 / 24))
            sine = angle * (1 - square * (1 / 6 - square * (1 / 120)))
            x, y = load_pair(sums, REAL * row + peak, row)
            store_pair(
                sums, REAL * row + peak, row, unit(x + keep * cosine + rest, y + keep * sine)
            )
        for b in range(0, width, LANES):
            rotation = by_bin(sums, REAL, peaks, b), by_bin(sums, IMAG, peaks, b)
            store_pair(phasors, b, row, rotation)
            for at in range(b, 2 * channels * width, 2 * width):
                store_pair(here, at, width, product(load_pair(here, at, width), rotation))
