"""Loudness as ITU-R BS.1770 defines it, and clips that are brought to one loudness."""

from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.read.ffmpeg import speaker_names
from tsmnet.dsp.limiter import Limiter

STEP_SECONDS, STEPS_A_BLOCK = 0.1, 4
ABSOLUTE_GATE, RELATIVE_GATE = 1e-7, 0.1  # in power
SPEAKER_WEIGHTS = {"LFE": 0, "LFE2": 0, "BL": 1.41, "BR": 1.41, "SL": 1.41, "SR": 1.41}
TARGET_DB = -26  # low enough that peaks seldom need limiting


def k_weights(samples: int, sample_rate: int) -> np.ndarray:
    """In power, for each bin of a real FFT: less bass, and 4 dB more treble."""
    squared = np.fft.rfftfreq(samples, 1 / sample_rate) ** 2
    return (squared / (squared + 38**2)) ** 2 * (1 + 1.5 * squared**2 / (squared**2 + 1600**4))


class LoudnessMeter:
    def __init__(self, sample_rate: int, channels: int, layout: str = "") -> None:
        names = speaker_names(layout) or [""] * channels
        self._speakers = np.array([SPEAKER_WEIGHTS.get(name, 1) for name in names])
        self._step = round(STEP_SECONDS * sample_rate)
        self._weights = k_weights(self._step, sample_rate)
        self._powers = list[float]()

    def watching(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        pending = np.zeros((len(self._speakers), 0), np.float32)
        for block in blocks:
            pending = np.concatenate([pending, block], 1)
            whole, pending = np.split(pending, [pending.shape[1] // self._step * self._step], 1)
            spectra = np.fft.rfft(whole.reshape(len(whole), -1, self._step), norm="forward")
            self._powers += [*(2 * self._speakers @ (np.abs(spectra) ** 2 @ self._weights))]
            yield block

    @property
    def decibels(self) -> float | None:
        """None if it is silent, or too short to tell."""
        if len(self._powers) < STEPS_A_BLOCK:
            return None
        blocks = np.convolve(self._powers, np.ones(STEPS_A_BLOCK) / STEPS_A_BLOCK, "valid")
        if not len(blocks := blocks[blocks > ABSOLUTE_GATE]):
            return None
        return float(10 * np.log10(blocks[blocks > RELATIVE_GATE * blocks.mean()].mean()))


def loudness(audio: Audio, sample_rate: int) -> float:
    """In dB, of the whole clip, with no gate."""
    weights = k_weights(audio.shape[1], sample_rate)
    power = 2 * (np.abs(np.fft.rfft(audio, norm="forward")) ** 2 * weights).sum()
    return float(10 * np.log10(power + 1e-12))


def at_common_loudness(audio: Audio, sample_rate: int) -> Audio:
    gain = np.float32(10 ** ((TARGET_DB - loudness(audio, sample_rate)) / 20))
    return np.concatenate(list(Limiter(sample_rate)([audio * gain], len(audio))), 1)
