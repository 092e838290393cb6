"""Filters audio so that its resonances are back in place once its pitch has been shifted."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.spectra.stft import (
    OVERLAP,
    Positions,
    Spectra,
    add_istft_frames,
    hann,
    scaled,
    stft_frames,
)

WINDOW = 1024  # samples at 22,050 Hz; three periods of a low voice
FRAMES_AT_A_TIME = 128
LOWEST_HZ, HIGHEST_HZ = 70, 1100  # of a voice
UNPITCHED_HZ = 250  # the detail of the envelope for noise and chords
PITCHED = 0.6  # the least correlation with the next period
MOST_GAIN = math.log(10 ** (48 / 20))
FLOOR = 1e-9  # of a frame's power


def keep_formants(
    blocks: Iterable[Audio], channels: int, sample_rate: int, pitch_ratio: float
) -> Iterator[Audio]:
    """Gives each partial the level that the spectral envelope has where the shift will take it."""
    source = StreamBuffer(blocks, channels)
    size = scaled(WINDOW, sample_rate)
    hop = size // OVERLAP
    start = 0
    while (stop := source.reach(start + FRAMES_AT_A_TIME * hop)) > start:
        audio = source.read(start - size, stop + size)
        centres = np.arange(size // 2 + hop, audio.shape[1] - size // 2, hop)
        spectra = _filtered(audio, centres, sample_rate, pitch_ratio)
        output = np.zeros_like(audio)
        add_istft_frames(spectra, centres, output)
        yield output[:, size:-size]
        source.release(stop - size)
        start = stop


class LiveFormants:
    """The same filter for audio that is pushed, with a ratio that may change. It lags by `size`."""

    def __init__(self, past: AudioTrack, sample_rate: int) -> None:
        """It takes over where this unfiltered audio ends."""
        self.size = size = scaled(WINDOW, sample_rate)
        self._sample_rate = sample_rate
        self._given = stop = past.stop
        channels = len(past.held[0])
        self._source = AudioTrack(channels, start=stop - size)
        self._source.append(past.between(stop - size, stop))
        self._sums = AudioTrack(channels, start=stop - size)
        self._centre = stop - size // 2
        self._ratios = deque([(self._centre, 1.0)])  # each from this place on

    def change(self, pitch_ratio: float) -> None:
        """For the frames that begin in what is pushed from now on."""
        place = self._source.stop and self._source.stop + self.size // 2
        self._ratios.append((place, pitch_ratio))

    def push(self, block: Audio) -> Audio:
        """Gives what has become final."""
        half = self.size // 2
        self._source.append(block)
        while self._centre + half <= self._source.stop:
            while len(self._ratios) > 1 and self._ratios[1][0] <= self._centre:
                self._ratios.popleft()
            (audio, first), centres = self._source.held, np.array([self._centre])
            spectra = _filtered(audio, centres - first, self._sample_rate, self._ratios[0][1])
            sums, first = self._sums.room(self._centre + half)
            add_istft_frames(spectra, centres - first, sums)
            self._centre += self.size // OVERLAP
        start, final = self._given, self._centre - half
        self._given = max(start, final)
        self._sums.stop = final
        output = self._sums.opened(start, self._given).copy()
        for track in (self._source, self._sums):
            track.release(final)
        return output


def _filtered(audio: Audio, centres: Positions, sample_rate: int, pitch_ratio: float) -> Spectra:
    spectra = stft_frames(audio, centres, scaled(WINDOW, sample_rate))
    power = (spectra.real**2 + spectra.imag**2).sum(0) + np.float32(1e-30)
    gains, (sums, envelope) = np.empty_like(power), np.zeros((2, power.shape[1] + 1))
    _set_gains(power, _spacings(power, sample_rate), pitch_ratio, sums, envelope, gains)
    spectra *= gains
    return spectra


def _spacings(power: Floats, sample_rate: int) -> np.ndarray:
    """Of each frame's harmonics, in bins."""
    size = 2 * (power.shape[1] - 1)
    lags = np.arange(max(2, sample_rate // HIGHEST_HZ), sample_rate // LOWEST_HZ + 1)
    # Flattened, or a strong resonance would pass for the pitch.
    correlation = np.fft.irfft(power**0.35)
    of_window = np.fft.irfft(np.abs(np.fft.rfft(hann(size))) ** 0.7)
    fits = correlation[:, : lags[-1] + 2] / correlation[:, :1]
    fits /= (of_window[: lags[-1] + 2] / of_window[0]).clip(0.3)
    is_peak = (fits[:, lags] > fits[:, lags - 1]) & (fits[:, lags] >= fits[:, lags + 1])
    peaks = np.where(is_peak, fits[:, lags], 0)
    best = peaks.max(1, keepdims=True)
    # The first good one: a multiple of the period would let the envelope sink between harmonics.
    pitched = size / lags[(peaks >= 0.8 * best).argmax(1)]
    trust = np.interp(best[:, 0], [PITCHED / 3, PITCHED / 1.5], [0, 1])
    return np.asarray(pitched**trust * (UNPITCHED_HZ * size / sample_rate) ** (1 - trust))


@compiled
def _set_gains(
    power: Floats,
    spacings: np.ndarray,
    ratio: float,
    sums: np.ndarray,
    envelope: np.ndarray,
    gains: Floats,
) -> None:
    """The envelope is the straight line between the harmonics' peaks, in decibels."""
    frames, bins = power.shape
    for frame in range(frames):
        row, spacing = power[frame], spacings[frame]
        reach = max(1, round(spacing / 2))
        floor = 0.0
        for level in row:  # `sum` would import SciPy when this is loaded from the cache
            floor += FLOOR * level
        for b in range(bins):
            peak = floor
            for other in range(max(0, b - reach + 1), min(bins, b + reach)):
                peak = max(peak, row[other])
            sums[b + 1] = sums[b] + math.log(peak) / 2
        for b in range(bins):
            centre = max(b, min(round(spacing), bins - 1))  # level below the first harmonic
            low, high = max(0, centre - reach + 1), min(bins, centre + reach)
            envelope[b] = (sums[high] - sums[low]) / (high - low)
        before = after = 0.0
        for b in range(bins):
            place = min(b * ratio, bins - 1.001)
            below = int(place)
            aim = envelope[below] + (place - below) * (envelope[below + 1] - envelope[below])
            gains[frame, b] = math.exp(min(max(aim - envelope[b], -1.5 * MOST_GAIN), MOST_GAIN))
            before += row[b]
            after += row[b] * gains[frame, b] ** 2
        for b in range(bins):  # the loudness stays
            gains[frame, b] *= math.sqrt(before / after)
