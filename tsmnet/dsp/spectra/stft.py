"""Short-time transforms with Hann windows, at any sample rate."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.lanes import as_aligned

Spectra = NDArray[np.complex64]  # (channels, frames, bins)
Positions = NDArray[np.int64]

REFERENCE_RATE = 22050
OVERLAP = 4
TILE = 1 << 16  # samples transformed at a time, which stay in the cache between passes


@cache
def scaled(samples: int, sample_rate: int) -> int:
    """What lasts about as long as `samples` (a multiple of 32) does at 22,050 Hz.

    All lengths are multiples of one unit with small prime factors, so that transforms are fast
    and the frames of different window lengths line up.
    """
    units = [factor << shift for factor in (1, 3, 5, 9) for shift in range(1, 12)]
    ideal = 32 * sample_rate / REFERENCE_RATE
    return samples // 32 * min(units, key=lambda unit: abs(math.log(unit / ideal)))


@cache
def hann(size: int) -> Floats:
    return as_aligned(np.sin(np.pi * np.arange(size) / size).astype(np.float32) ** 2)


def tiles(frames: int, size: int) -> Iterator[slice]:
    step = max(4, TILE // size // 4 * 4)  # the transform works on four frames at once
    return (slice(start, min(start + step, frames)) for start in range(0, frames, step))


def as_pairs(spectra: Spectra) -> Floats:
    """A view with one row of real and imaginary parts for each channel: such loops vectorise."""
    return spectra.view(np.float32).reshape(len(spectra), -1)


def stft_frames(audio: Audio, centres: Positions, size: int) -> Spectra:
    """The spectra of the frames at `centres`; beyond its ends the audio is silent."""
    frames = cut_frames(audio, centres - size // 2, _analysis_window(size))
    return np.fft.rfft(frames, norm="forward").astype(np.complex64, copy=False)


@cache
def _analysis_window(size: int) -> Floats:
    """Undoes that norm. Without one, numpy works in double precision, four times as slowly."""
    return hann(size) * np.float32(size)


@cache
def synthesis_window(size: int, overlap: int) -> Floats:
    """The least-squares partner of the Hann window: unchanged frames give the audio back."""
    window = hann(size).reshape(overlap, -1)
    return as_aligned((window / (window**2).sum(0)).reshape(-1))


def add_istft_frames(
    spectra: Spectra, centres: Positions, audio: Audio, overlap: int = OVERLAP
) -> None:
    """Adds the frames into `audio`."""
    size = 2 * (spectra.shape[-1] - 1)
    frames = np.fft.irfft(spectra).astype(np.float32, copy=False)
    add_frames(frames, centres - size // 2, synthesis_window(size, overlap), audio)


def cut_frames(audio: Audio, starts: Positions, window: Floats) -> Floats:
    """frames[n, i] = window[i] * audio[starts[n] + i], or 0 outside the audio"""
    frames = np.zeros((len(audio), len(starts), len(window)), np.float32)
    _cut(audio, starts, window, frames)
    return frames


@compiled
def _cut(audio: Audio, starts: Positions, window: Floats, frames: Floats) -> None:
    for channel in range(len(audio)):
        for index, start in enumerate(starts):
            low, high = max(0, -start), min(len(window), audio.shape[1] - start)
            if low < high:
                row = frames[channel, index, low:high]
                taper = window[low:high]
                part = audio[channel, start + low : start + high]
                for i in range(high - low):
                    row[i] = part[i] * taper[i]


@compiled
def add_frames(frames: Floats, starts: Positions, window: Floats, audio: Audio) -> None:
    """audio[starts[n] + i] += window[i] * frames[n, i], inside the audio"""
    for channel in range(len(audio)):
        for index, start in enumerate(starts):
            low, high = max(0, -start), min(len(window), audio.shape[1] - start)
            if low < high:
                row = frames[channel, index, low:high]
                taper = window[low:high]
                part = audio[channel, start + low : start + high]
                for i in range(high - low):
                    part[i] += row[i] * taper[i]
