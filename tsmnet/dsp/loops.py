"""Closes a stretched loop: each partial is bent until it meets its own start, in tune.

A plain crossfade would cancel the partials that are out of phase. Held, a loop has only partials
that fit it a whole number of times. So a loop of a few cycles cannot take just any length, and one
of a few milliseconds is a waveform with no time to stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.spectra.stft import OVERLAP, add_istft_frames, stft_frames

WAVEFORM_SECONDS = 0.12  # a shorter loop holds no rhythm and no vibrato
CHORD_SECONDS = 1  # in a longer one, any partial lies near enough to one that fits
LEVEL_SECONDS, STEADY = 0.04, 0.4  # the lowest level over the highest, in a note that is held
REPEATING, PITCHED, TONAL = 0.995, 0.9, 0.9  # shares of the power
TONAL_PARTIALS = 100
LOWEST_HZ = 27
IN_TUNE = 2 ** (1 / 1200) - 1  # a cent


def morph(first: Audio, second: Audio, size: int) -> Audio:
    """`first` for the first `size` samples, and `second` for the last; over three times as long."""
    length = first.shape[1]
    centres = np.arange(-size, length + size, size // OVERLAP)
    one, other = (stft_frames(audio, centres, size) for audio in (first, second))
    progress = ((centres - 1.5 * size) / (length - 3 * size)).clip(0, 1)
    share = (np.sin(np.pi / 2 * progress) ** 2)[:, None]
    overlap = share * (1 - share)
    # By bin, over the frames in which the two are mixed, and alike for all channels.
    cross = (other * one.conj() * overlap).sum((0, 1))
    power = ((np.abs(one) ** 2 + np.abs(other) ** 2) / 2 * overlap).sum((0, 1))
    peaks = _peak_of_each_bin(power)
    cross = (np.bincount(peaks, cross.real) + 1j * np.bincount(peaks, cross.imag))[peaks]
    coherence = np.abs(cross) / (np.bincount(peaks, power)[peaks] + 1e-30)
    angle = np.angle(cross)
    mixed = (1 - share) * np.exp(1j * angle * share) * one
    mixed += share * np.exp(1j * angle * (share - 1)) * other
    # What the two do not have in common, such as noise, would dip by 3 dB half way.
    mixed /= np.sqrt(1 - 2 * overlap * (1 - coherence))
    audio = np.zeros_like(first)
    add_istft_frames(mixed.astype(np.complex64), centres, audio)
    return audio


def _peak_of_each_bin(power: np.ndarray) -> np.ndarray:
    """A peak reaches to the next valley."""
    is_valley = (power[:-2] > power[1:-1]) & (power[1:-1] <= power[2:])
    return np.r_[0, 0, is_valley.cumsum()]


class Fit(NamedTuple):
    length: int  # in samples
    cycles: int = 0  # of the source's loop, if it is to be repeated and not stretched
    new_cycles: int = 0
    period: int = 0  # by which the new loop may be turned; 0 if it has a rhythm


def fitting(loop: Audio, sample_rate: int, length: int, pitch_ratio: float) -> Fit:
    """The nearest to `length` at which it is in tune."""
    samples, seconds = loop.shape[1], loop.shape[1] / sample_rate
    power = np.square(np.abs(np.fft.rfft(loop.astype(np.float64)))).sum(0)
    power[0] = 0
    if not power.any() or not _is_steady(loop, sample_rate):
        return Fit(length)
    power /= power.sum()
    cycles = _largest_divisor(power, REPEATING)
    if cycles == 1 and seconds > WAVEFORM_SECONDS:
        if period := _period(power, samples, sample_rate):
            period /= pitch_ratio
            return Fit(round(max(1, round(length / period)) * period), period=math.ceil(period))
        if seconds > CHORD_SECONDS or np.sort(power)[-TONAL_PARTIALS:].sum() < TONAL:
            return Fit(length)
    period = samples / cycles / pitch_ratio
    count = max(1, round(length / period))
    while abs(round(count * period) / (count * period) - 1) > IN_TUNE:
        count += 1
    return Fit(round(count * period), cycles, count, math.ceil(period))


def repeated(loop: Audio, fit: Fit) -> Audio:
    """Its cycle, as often and at the pitch that the fit says."""
    partials = np.fft.rfft(loop, norm="forward")[:, :: fit.cycles]
    spectrum = np.zeros((len(loop), fit.length // 2 + 1), complex)
    places = spectrum[:, :: fit.new_cycles]
    count = min(places.shape[1], partials.shape[1])
    places[:, :count] = partials[:, :count]
    return np.fft.irfft(spectrum, fit.length, norm="forward").astype(np.float32)


def in_phase(loop: Audio, before: Audio, period: int) -> Audio:
    """Turned by under a period, so that it goes on as the sound `before` it was going."""
    shifts = np.arange(-(period // 2), period // 2 + 1)
    around = loop.take(np.arange(shifts[0] - before.shape[1], shifts[-1]), 1, mode="wrap")
    match = sum(
        np.correlate(one, other, "valid") for one, other in zip(around, before, strict=True)
    )
    return np.roll(loop, -int(shifts[np.argmax(match)]), 1) if before.any() else loop


def _is_steady(loop: Audio, sample_rate: int) -> bool:
    pieces = np.array_split(loop, max(1, int(loop.shape[1] / sample_rate / LEVEL_SECONDS)), 1)
    levels = [piece.std() for piece in pieces]
    return bool(min(levels) > STEADY * max(levels))


def _largest_divisor(power: np.ndarray, share: float) -> int:
    """How often the loop repeats itself: its power then lies at the multiples of that."""
    strongest = int(power.argmax())
    divisors = strongest // np.arange(1, min(strongest, 64) + 1)
    return next((int(n) for n in divisors if power[::n].sum() > share), 1)


def _period(power: np.ndarray, samples: int, sample_rate: int) -> float | None:
    """Of its one note, which fits it a whole number of times."""
    likeness = np.fft.irfft(power, samples)[: min(sample_rate // LOWEST_HZ, samples // 2)]
    likeness = likeness / likeness[0]
    likeness[: int(np.argmax(likeness < 0))] = 0
    if likeness.min() >= 0 or likeness.max() < PITCHED:
        return None
    first = int(np.argmax(likeness > 0.98 * likeness.max()))
    lag = first + int(np.argmax(likeness[first : first * 5 // 4 + 1]))
    # A lag is only a whole number of samples, so the spectrum tells the count.
    low, high = int(samples / (lag + 1)), math.ceil(samples / max(1, lag - 1))
    counts = np.arange(max(1, low), high + 1)
    return samples / int(max(counts, key=lambda count: power[::count].sum()))
