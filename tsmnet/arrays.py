"""The arrays that audio, and the numbers about it, travel in, and what they may hold."""

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[np.float32]  # (channels, samples), full scale at 1
Floats = NDArray[np.float32]  # anything else: windows, magnitudes, features, weights

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
MAX_CHANNELS = 64
LOUDEST = 2.0**24  # floats in the scale of 24 bits pass; far more would overflow in spectra


def unusable_samples(audio: Floats, sample_rate: int | None = None, start: int = 0) -> str | None:
    """What is wrong, and where it first is. `start` is the number of the first sample."""
    if not audio.size or (audio.max() <= LOUDEST and audio.min() >= -LOUDEST):
        return None
    rows = audio.reshape(-1, audio.shape[-1] if audio.ndim else 1)
    is_bad = ~(np.abs(rows) <= LOUDEST)
    at = int(is_bad.any(0).argmax())
    value = rows[is_bad[:, at].argmax(), at]
    what = f"{value:.3g}, where full scale is 1" if np.isfinite(value) else "NaN or infinite values"
    where = f"{(start + at) / sample_rate:.3f} s" if sample_rate else f"sample {start + at:,}"
    return f"{what}, first at {where}"
