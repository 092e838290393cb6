"""Pitch error against frequency. A latent frame shorter than a period shifts that pitch."""

from collections.abc import Callable

import numpy as np

from tsmnet.arrays import Audio

Stretch = Callable[[Audio, float, int], Audio]  # audio, speed, sample rate
SAMPLE_RATE = 22050
SECONDS = 1.5
FREQUENCIES = tuple(round(25 * 2 ** (step / 2), 1) for step in range(17))  # to 6,400 Hz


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
