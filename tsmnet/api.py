"""The public classes, called as those of the paper's authors are."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch

from tsmnet.arrays import Audio
from tsmnet.errors import ModelError, UsageError
from tsmnet.models.loading import load_model
from tsmnet.models.neuralgram import NeuralgramModel
from tsmnet.streaming import bandwidth_warning, stretch_array, stretch_blocks
from tsmnet.timemap import TimeMap

Samples = TypeVar("Samples", np.ndarray, torch.Tensor)
ModelName = str | os.PathLike[str]
Device = str | torch.device | None

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
MAX_CHANNELS = 64


class Stretcher:
    """Changes the speed of audio and keeps its pitch.

    `model` is a built-in name, a model folder or a checkpoint of the paper's authors.
    `device` defaults to a GPU, if there is one and the model can use it.
    """

    def __init__(self, model: ModelName | None = None, device: Device = None) -> None:
        self._model = load_model(model, device)
        self._has_warned = False

    def __call__(self, audio: Samples, rate: float, sample_rate: int = 22050) -> Samples:
        """Float audio, (channels, samples) or (samples,), as `round(samples / rate)` samples."""
        time_map, sample_rate = TimeMap.constant(float(rate)), self._accept(sample_rate)
        if time_map.is_identity:
            _as_audio(audio)
            return audio.clone() if isinstance(audio, torch.Tensor) else np.array(audio)
        output = stretch_array(self._model, _as_audio(audio), time_map, sample_rate)
        return _like(audio, output if np.ndim(audio) == 2 else output[0])

    def stream(
        self, blocks: Iterable[Samples], rate: float, sample_rate: int = 22050
    ) -> Iterator[Samples]:
        """The same result for audio that arrives in blocks of any size, in constant memory."""
        return self._stream(iter(blocks), TimeMap.constant(float(rate)), self._accept(sample_rate))

    def _accept(self, sample_rate: int) -> int:
        if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE or sample_rate % 1:
            limits = f"{MIN_SAMPLE_RATE:,} to {MAX_SAMPLE_RATE:,} Hz"
            raise UsageError(f"sample_rate must be a whole number from {limits}, not {sample_rate}")
        if not self._has_warned and (warning := bandwidth_warning(self._model, sample_rate)):
            warnings.warn(warning, stacklevel=3)
            self._has_warned = True
        return int(sample_rate)

    def _stream(
        self, blocks: Iterator[Samples], time_map: TimeMap, sample_rate: int
    ) -> Iterator[Samples]:
        first = next(blocks, None)
        if first is None:
            return
        channels = len(_as_audio(first))
        audio = (_as_audio(block, channels).copy() for block in itertools.chain([first], blocks))
        for output in stretch_blocks(self._model, audio, time_map, sample_rate, channels):
            yield _like(first, output if np.ndim(first) == 2 else output[0])


class Neuralgram:
    """The latent of the paper's autoencoder, for audio at the model's rate (22,050 Hz)."""

    def __init__(self, model: ModelName, device: Device = None) -> None:
        loaded = load_model(model, device)
        if not isinstance(loaded, NeuralgramModel):
            raise ModelError(f"{model}: only the paper's architecture has a Neuralgram")
        self._model = loaded

    def __call__(self, audio: Samples) -> Samples:
        """(channels, samples) or (samples,) -> (channels, features, frames)."""
        return _like(audio, self._model.encode(_as_audio(audio)).cpu().numpy())

    def inverse(self, neuralgram: Samples) -> Samples:
        """(channels, features, frames) -> (channels, samples)."""
        latent, features = _as_floats(neuralgram, "a Neuralgram"), self._model.config.features
        if latent.ndim != 3 or latent.shape[1] != features or not latent.size:
            raise UsageError(f"a Neuralgram is (channels, {features}, frames), not {latent.shape}")
        return _like(neuralgram, self._model.decode(torch.tensor(latent)))


def _as_floats(given: Any, what: str) -> Audio:
    if isinstance(given, torch.Tensor):
        given = given.detach().cpu()
        given = given.float() if given.is_floating_point() else given
    values = np.asarray(given)
    if values.dtype.kind != "f":
        raise UsageError(f"{what} must be floating point with full scale at 1, not {values.dtype}")
    values = np.ascontiguousarray(values, np.float32)
    if not np.isfinite(values).all():
        raise UsageError(f"{what} holds NaN or infinite values")
    return values


def _as_audio(given: Any, channels: int | None = None) -> Audio:
    audio = np.atleast_2d(_as_floats(given, "audio"))
    if np.ndim(given) not in (1, 2) or not 1 <= len(audio) <= MAX_CHANNELS:
        raise UsageError(
            f"audio must be (samples,) or (channels, samples) with at most {MAX_CHANNELS} channels,"
            f" not {tuple(np.shape(given))}; transpose audio that is (samples, channels)"
        )
    if channels not in (None, len(audio)):
        raise UsageError(f"a block has {len(audio)} channels, but the first had {channels}")
    return audio


def _like(given: Samples, values: np.ndarray) -> Samples:
    if isinstance(given, torch.Tensor):
        return cast(Samples, torch.from_numpy(values).to(given.device, given.dtype))
    return cast(Samples, values.astype(np.asarray(given).dtype, copy=False))
