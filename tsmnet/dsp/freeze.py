"""Holds one moment of a sound for ever: its partials as oscillators, and the rest as fresh noise.

Repeating a frame would buzz at the rate of the repeats.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.limiter import Limiter
from tsmnet.dsp.spectra.stft import hann, scaled

WINDOW = 4096  # samples at 22,050 Hz, which tell apart the notes of a low chord
LAG_SHARE = 8  # of the window, between the two looks that give a partial's frequency
LOBE = 2  # bins to either side of a partial that hold its power
SKIRT = 4  # and those that it still colours
AROUND = 24  # bins to either side that give the level of the noise
PROMINENCE = 12  # in power, over the median there; noise alone seldom reaches it
FAINTEST = 1e-6  # of the strongest partial's power
MOST_PARTIALS = 400
STEP = 256  # samples that the oscillators make at a time


def listened(sample_rate: int) -> int:
    """How many samples around the moment a `Frozen` needs."""
    size = scaled(WINDOW, sample_rate)
    return size + size // LAG_SHARE


class Frozen:
    def __init__(self, audio: Audio, sample_rate: int) -> None:
        self._size = size = scaled(WINDOW, sample_rate)
        lag = size // LAG_SHARE
        early, late = (np.fft.rfft(audio[:, at : at + size] * hann(size)) for at in (0, lag))
        powers = (np.abs(early) ** 2 + np.abs(late) ** 2).astype(np.float64) / 2
        power = powers.sum(0)
        floor = np.median(_windows(power, AROUND), -1)
        is_top = power == _windows(power, LOBE).max(-1)
        peaks = np.flatnonzero(is_top & (power > PROMINENCE * floor + FAINTEST * power.max()))
        peaks = peaks[np.argsort(-power[peaks])[:MOST_PARTIALS]]
        peaks = peaks[peaks > LOBE]
        # The change of phase from one look to the other, less what the bin's own frequency gives.
        centres = 2 * np.pi * peaks / size
        turned = (late * early.conj()).sum(0)[peaks] * np.exp(-1j * centres * lag)
        self._frequencies = centres + np.angle(turned) / lag
        lobes = _windows(powers, LOBE)[:, peaks].sum(-1)
        levels = 2 * np.sqrt(lobes / (size * np.square(hann(size)).sum()))
        self._partials = levels * np.exp(1j * np.angle(early[:, peaks]))

        is_partial = np.zeros(len(power), bool)
        is_partial[peaks] = True
        rest = np.where(_windows(is_partial, SKIRT).any(-1), np.minimum(power, floor), power)
        # Smoothed, or the chance peaks of this one frame would ring.
        self._noise = early * np.sqrt(
            _windows(rest, SKIRT).mean(-1) / ((np.abs(early) ** 2).sum(0) + 1e-30)
        )
        self._random = np.random.default_rng(0)
        self._hiss = np.zeros((len(audio), size // 2))  # the frame's half that is to be overlapped
        self._ready = np.zeros((len(audio), 0))
        self._ratio = 0.0
        self._next_hiss(1)
        # Partials and noise that drift apart would now and then add up to more than they ever did.
        self._ceiling = float(np.abs(audio).max()) or 1.0
        limited = Limiter(sample_rate, STEP)(self._steps(), len(audio))
        self._output, self._given, self._wanted_ratio = StreamBuffer(limited, len(audio)), 0, 1.0

    def read(self, count: int, pitch_ratio: float) -> Audio:
        """Never louder, at any peak, than the moment that it holds."""
        self._wanted_ratio = pitch_ratio
        audio = self._output.read(self._given, self._given + count) * np.float32(self._ceiling)
        self._given += count
        self._output.release(self._given)
        return audio

    def _steps(self) -> Iterator[Audio]:
        while True:
            yield self._step(self._wanted_ratio) / np.float32(self._ceiling)

    def _step(self, pitch_ratio: float) -> Audio:
        parts = [self._ready]
        while sum(part.shape[1] for part in parts) < STEP:
            parts.append(self._next_hiss(pitch_ratio))
        audio, self._ready = np.split(np.concatenate(parts, 1), [STEP], 1)
        if pitch_ratio != self._ratio:
            self._ratio, angles = pitch_ratio, self._frequencies[:, None] * pitch_ratio
            self._turns = np.exp(1j * angles * np.arange(STEP + 1))
            self._waves = self._turns * (angles < np.pi)
        audio += (self._partials @ self._waves[:, :STEP]).real
        self._partials = self._partials * self._turns[:, STEP]
        return audio.astype(np.float32)

    def _next_hiss(self, pitch_ratio: float) -> np.ndarray:
        """Half a frame. All channels get the same random phases, so the image stays."""
        bins = self._noise.shape[1]
        taken = np.rint(np.arange(bins) / pitch_ratio).astype(int)
        spectrum = self._noise[:, taken.clip(max=bins - 1)] * (taken < bins) / pitch_ratio**0.5
        frame = np.fft.irfft(spectrum * np.exp(2j * np.pi * self._random.random(bins)))
        # Unrelated frames add in power, and the analysis window took some of that.
        frame *= np.sqrt(hann(self._size) / np.square(hann(self._size)).mean())
        first, second = np.split(frame, 2, 1)
        first, self._hiss = first + self._hiss, second
        return first


def _windows(values: np.ndarray, reach: int) -> np.ndarray:
    """The neighbours of each value along the last axis, on a new one."""
    padding = [(0, 0)] * (values.ndim - 1) + [(reach, reach)]
    return sliding_window_view(np.pad(values, padding, "reflect"), 2 * reach + 1, -1)
