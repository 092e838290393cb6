"""Passes from one rendering of a sound to another, whose partials have other phases.

A plain crossfade would cancel those that are out of phase. Here each is bent, by less than half a
cycle over the whole passage, until it meets its partner.
"""

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.spectra.stft import OVERLAP, add_istft_frames, stft_frames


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
