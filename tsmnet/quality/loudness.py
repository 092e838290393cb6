"""Brings clips to one loudness, because listeners prefer whichever is louder."""

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.loudness import k_weights
from tsmnet.dsp.limiter import Limiter

TARGET_DB = -26  # low enough that peaks seldom need limiting


def loudness(audio: Audio, sample_rate: int) -> float:
    """In dB, of the whole clip, with no gate."""
    weights = k_weights(audio.shape[1], sample_rate)
    power = 2 * (np.abs(np.fft.rfft(audio, norm="forward")) ** 2 * weights).sum()
    return float(10 * np.log10(power + 1e-12))


def at_common_loudness(audio: Audio, sample_rate: int) -> Audio:
    gain = np.float32(10 ** ((TARGET_DB - loudness(audio, sample_rate)) / 20))
    return np.concatenate(list(Limiter(sample_rate)([audio * gain], len(audio))), 1)
