"""A listener model's rating: the production quality, from 1 to 10, of Meta's Audiobox Aesthetics.

It shares nothing with the training losses, and must never become one: it would stop being evidence.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np
import soxr

from tsmnet.arrays import Audio
from tsmnet.errors import TsmnetError, UsageError, first_line

MODEL = "facebook/audiobox-aesthetics"
SAMPLE_RATE = 16000
MOST_SECONDS = 10  # that it hears at once
SHORTEST = 1600  # samples; less is padded
LEVEL = 0.1


def check_installed() -> None:
    try:
        import audiobox_aesthetics  # noqa: F401
    except ModuleNotFoundError:
        raise UsageError("--rated needs an extra: `pip install '.[rated]'` in a clone") from None


@cache
def listener() -> Any:
    """Downloads the model from Hugging Face, unless it is in that library's cache."""
    check_installed()
    from audiobox_aesthetics.model.aes import AesMultiOutput

    # For good: `catch_warnings` around each rating would not be safe on threads.
    warnings.filterwarnings("ignore", "Support for mismatched key_padding_mask")
    try:
        with warnings.catch_warnings(action="ignore"):  # of its own use of torch
            return AesMultiOutput.from_pretrained(MODEL).eval()
    except Exception as error:  # the hub's client raises errors of several libraries
        raise TsmnetError(f"cannot get the listener model {MODEL}: {first_line(error)}") from None


def rating_loss(source: Audio, output: Audio, speed: float, sample_rate: int) -> float:
    """How much lower the output is rated than the same stretch of the source."""
    samples = min(source.shape[1], round(MOST_SECONDS * sample_rate * min(1, speed)))
    rated = source[:, :samples], output[:, : max(1, round(samples / speed))]
    before, after = (_rating(audio, sample_rate) for audio in rated)
    return before - after


def _rating(audio: Audio, sample_rate: int) -> float:
    import torch

    mono = soxr.resample(audio.mean(0), sample_rate, SAMPLE_RATE)
    mono = np.pad(mono, (0, max(0, SHORTEST - len(mono))))
    batch = torch.from_numpy(mono * np.float32(LEVEL / (mono.std() + 1e-12)))[None, None]
    with torch.inference_mode():
        score = float(listener()({"wav": batch})["PQ"])
    scale = listener().target_transform["PQ"]
    return float(scale["mean"] + scale["std"] * score)
