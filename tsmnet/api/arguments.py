"""Checks what callers pass, and gives results back in the same kind of array."""

import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Union

import numpy as np

from tsmnet.arrays import (
    MAX_CHANNELS,
    MAX_SAMPLE_RATE,
    MIN_SAMPLE_RATE,
    Audio,
    Floats,
    unusable_samples,
)
from tsmnet.errors import UsageError, WrongTypeError

if TYPE_CHECKING:
    import torch

Samples = TypeVar("Samples", np.ndarray, "torch.Tensor")
ModelName = str | os.PathLike[str]
Pace = Literal["even", "speech"]
Device = Union[str, "torch.device", None]


def is_tensor(given: object) -> bool:
    """Without importing torch: whoever has a tensor has done that."""
    return isinstance(given, getattr(sys.modules.get("torch"), "Tensor", ()))


def as_number(given: Any, what: str) -> float:
    try:
        return float(given)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise WrongTypeError(f"{what} must be a number, not {_shown(given)}") from None


def as_speed_range(given: Any) -> list[float] | str | None:
    if given is None or isinstance(given, str):
        return given
    if not isinstance(given, Iterable):
        raise WrongTypeError(f"speed_range must be a pair of speeds, not {_shown(given)}")
    return [as_number(speed, "a speed of speed_range") for speed in given]


def as_sample_rate(given: Any) -> int:
    number = as_number(given, "sample_rate")
    if not MIN_SAMPLE_RATE <= number <= MAX_SAMPLE_RATE or number % 1:
        limits = f"{MIN_SAMPLE_RATE:,} to {MAX_SAMPLE_RATE:,} Hz"
        raise UsageError(f"sample_rate must be a whole number from {limits}, not {number:g}")
    return int(number)


def as_floats(given: Any, what: str) -> Floats:
    if isinstance(given, str | os.PathLike):
        raise WrongTypeError(f"{what} must be an array, not a path; `stretch_file` takes files")
    if is_tensor(given):
        given = given.detach().cpu()
        given = given.float() if given.is_floating_point() else given
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError):
        raise WrongTypeError(f"{what} must be one array; `batch` takes several clips") from None
    if values.dtype.kind != "f":
        found = _shown(given) if values.dtype.kind == "O" else values.dtype
        raise WrongTypeError(f"{what} must be floating point with full scale at 1, not {found}")
    values = np.asarray(values, np.float32, order="C")
    if fault := unusable_samples(values):
        raise UsageError(f"{what} holds {fault}")
    return values


def as_audio(given: Any) -> Audio:
    audio = as_floats(given, "audio")
    if audio.ndim == 1:
        return audio[None]
    if audio.ndim == 2 and 1 <= len(audio) <= MAX_CHANNELS:
        return audio
    advice = "`batch` takes several clips"
    if audio.ndim == 2:
        advice = f"transpose audio that is (samples, channels); {advice}"
    raise UsageError(
        f"audio must be (samples,) or (channels, samples) with at most {MAX_CHANNELS} channels,"
        f" not {audio.shape}; {advice}"
    )


def like(given: Any, values: np.ndarray) -> Any:
    if is_tensor(given):
        return sys.modules["torch"].from_numpy(values).to(given.device, given.dtype)
    return values.astype(np.asarray(given).dtype, copy=False)


def like_audio(given: Any, audio: Audio) -> Any:
    return like(given, audio if np.ndim(given) == 2 else audio[0])


def copy_of(given: Any) -> Any:
    return given.clone() if is_tensor(given) else np.array(given)


def _shown(given: object) -> str:
    return repr(given[:40]) if isinstance(given, str) else type(given).__name__
