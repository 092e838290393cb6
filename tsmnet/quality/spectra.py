"""Measures that compare the two spectra along the time map, also for a sweep of pitches."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from tsmnet.arrays import Audio
from tsmnet.quality.statistics import Reading

RESOLUTIONS = ((0.02, 32), (0.05, 80), (0.16, 160))  # seconds a window, and mel bands
TOP_HZ = 8000
RANGE_DB = 60
MAX_LAG_SECONDS = 0.08  # covers any codec's delay
CENTS_A_BIN, MAX_CENTS = 5, 2500
Stretch = Callable[[Audio, float, int], Audio]  # audio, speed, sample rate
SAMPLE_RATE = 22050
SECONDS = 1.5
FREQUENCIES = tuple(round(25 * 2 ** (step / 2), 1) for step in range(17))  # to 6,400 Hz


def power_spectra(audio: Audio, centres: np.ndarray, size: int, padded: int = 0) -> np.ndarray:
    """(frames, bins), summed over the channels."""
    starts = np.rint(centres).astype(int).clip(-size // 2, audio.shape[1] + size // 2) + size // 2
    frames = np.lib.stride_tricks.sliding_window_view(
        np.pad(audio, ((0, 0), (size, size))), size, 1
    )
    spectra = rfft(frames[:, starts] * np.hanning(size).astype(np.float32), padded or size)
    return np.asarray((spectra.real**2 + spectra.imag**2).sum(0))


def find_lag(source: Audio, output: Audio, speed: float, sample_rate: int) -> float:
    """By how many samples the whole output is late."""
    size = fast_size(0.02, sample_rate)
    step = sample_rate / 400
    moments = moments_of(source, 0.02, sample_rate)
    reach = round(MAX_LAG_SECONDS * 400)
    wanted = _levels(source, moments, size, 16, sample_rate)
    got = _levels(output, np.arange(0, output.shape[1] + 1, step), size, 16, sample_rate)
    floor = wanted.max() - RANGE_DB
    lags = sorted(range(-reach, reach + 1), key=abs)
    rows = np.rint(moments / speed / step).astype(int)
    errors = [
        np.abs(got[(rows + lag).clip(0, len(got) - 1)].clip(floor) - wanted.clip(floor)).mean()
        for lag in lags
    ]
    return lags[int(np.argmin(errors))] * step


def spectral_distance(
    source: Audio, output: Audio, speed: float, sample_rate: int, lag: float
) -> Reading:
    """The mean difference of mel levels in dB, over three window lengths."""
    moments = moments_of(source, 0.0125, sample_rate)
    distances = []
    for seconds, bands in RESOLUTIONS:
        wanted = _levels(source, moments, fast_size(seconds, sample_rate), bands, sample_rate)
        got = _levels(
            output, moments / speed + lag, fast_size(seconds, sample_rate), bands, sample_rate
        )
        floor = wanted.max() - RANGE_DB
        distances.append(np.abs(wanted.clip(floor) - got.clip(floor)).mean(1))
    errors = np.mean(distances, 0)
    return Reading.of(errors.mean(), errors, moments / sample_rate)


def pitch_error(
    source: Audio, output: Audio, speed: float, sample_rate: int, lag: float
) -> Reading:
    """The median shift in cents that best lines the two spectra up. It works for chords too."""
    size = fast_size(0.09, sample_rate)
    moments = moments_of(source, 0.05, sample_rate)
    wanted = _on_log_axis(power_spectra(source, moments, size, 4 * size), sample_rate)
    got = _on_log_axis(power_spectra(output, moments / speed + lag, size, 4 * size), sample_rate)
    strength = np.linalg.norm(wanted, axis=1)
    reach = MAX_CENTS // CENTS_A_BIN
    audible = strength >= 0.3 * strength.max()
    length = 2 * wanted.shape[1]
    products = np.fft.rfft(got[audible], length) * np.fft.rfft(wanted[audible], length).conj()
    fits = np.roll(np.fft.irfft(products), reach, 1)[:, : 2 * reach + 1]
    best = fits[:, 1:-1].argmax(1) + 1
    rows = np.arange(len(fits))
    below, here, above = (fits[rows, best + side] for side in (-1, 0, 1))
    fraction = (above - below) / np.maximum(2 * (2 * here - below - above), 1e-30)
    cents = np.abs(best - reach + fraction.clip(-1, 1)) * CENTS_A_BIN
    return Reading.of(float(np.median(cents)), cents, moments[audible] / sample_rate)


def fast_size(seconds: float, sample_rate: int) -> int:
    return int(next_fast_len(round(seconds * sample_rate / 2), real=True)) * 2


def moments_of(source: Audio, seconds: float, sample_rate: int) -> np.ndarray:
    """Away from the ends, where a window would hold mostly silence."""
    edge = min(0.1 * sample_rate, source.shape[1] / 4)
    return np.arange(edge, source.shape[1] - edge, seconds * sample_rate)


def _levels(
    audio: Audio, centres: np.ndarray, size: int, bands: int, sample_rate: int
) -> np.ndarray:
    return 10 * np.log10(
        power_spectra(audio, centres, size) @ _filters(sample_rate, size, bands) + 1e-20
    )


@cache
def _filters(sample_rate: int, size: int, bands: int) -> np.ndarray:
    from librosa.filters import mel

    return np.asarray(
        mel(
            sr=sample_rate, n_fft=size, n_mels=bands, fmax=min(TOP_HZ, sample_rate / 2), norm=None
        ).T
    )


def _on_log_axis(power: np.ndarray, sample_rate: int) -> np.ndarray:
    """Only the peaks: the broad shape of a spectrum says nothing of its pitch."""
    hertz = 2 ** np.arange(np.log2(60), np.log2(min(4000, sample_rate / 2.1)), CENTS_A_BIN / 1200)
    bins = np.linspace(0, sample_rate / 2, power.shape[1])
    shaped = np.stack([np.interp(hertz, bins, row) for row in power**0.25])
    return np.asarray(shaped - uniform_filter1d(shaped, 400 // CENTS_A_BIN + 1, axis=1)).clip(0)


def pitch_sweep(stretch: Stretch, speed: float) -> list[float]:
    """For a pure tone at each of FREQUENCIES: how many cents off the strongest output is."""
    errors = []
    for hertz in FREQUENCIES:
        time = np.arange(round(SECONDS * max(1, speed) * SAMPLE_RATE)) / SAMPLE_RATE
        output = stretch(
            (0.3 * np.sin(2 * np.pi * hertz * time)).astype("f4")[None], speed, SAMPLE_RATE
        )[0]
        errors.append(abs(1200 * float(np.log2(_strongest(output) / hertz))))
    return errors


def _strongest(audio: np.ndarray) -> float:
    size = 4 * len(audio)
    levels = np.log(
        np.abs(np.fft.rfft((audio - audio.mean()) * np.hanning(len(audio)), size)) + 1e-20
    )
    peak = int(levels[2:-1].argmax()) + 2
    below, here, above = levels[peak - 1 : peak + 2]
    fraction = np.clip((above - below) / max(2 * (2 * here - below - above), 1e-20), -1, 1)
    return float(peak + fraction) * SAMPLE_RATE / size
