"""Augmentation: a stretch at a random speed."""

import math
import multiprocessing
import os
import sys
import uuid
import zlib
from functools import lru_cache
from typing import Any

import numpy as np

from tsmnet.api.arguments import ModelName, Samples, as_number, as_sample_rate, is_tensor
from tsmnet.api.stretcher import Stretcher
from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError, WrongTypeError


class RandomSpeed:
    """An augmentation that stretches by a random speed. It fits into audiomentations' `Compose`.

    >>> augment = RandomSpeed(0.8, 1.25, p=0.5)
    >>> varied = augment(samples=audio, sample_rate=16000)

    Each worker of a DataLoader or a `multiprocessing.Pool` draws differently.

    Args:
        min_speed: The slowest speed. Speeds are drawn evenly on a logarithmic scale.
        max_speed: The fastest.
        p: The chance of stretching at all.
        keep_length: Cuts the result, or pads it with silence, to the length that it had.
        seed: For draws that can be repeated. In a DataLoader, the loader's seed counts too.
        model: A built-in name or a model folder.

    Attributes:
        parameters: The latest draw, as `should_apply` and `speed`.

    Raises:
        TsmnetError: An argument cannot be used. Such an error is also a `ValueError`.
    """

    def __init__(
        self,
        min_speed: float = 0.8,
        max_speed: float = 1.25,
        *,
        p: float = 1.0,
        keep_length: bool = False,
        seed: int | None = None,
        model: ModelName | None = None,
    ) -> None:
        self._min_speed = check_speed(as_number(min_speed, "min_speed"))
        self._max_speed = check_speed(as_number(max_speed, "max_speed"))
        self._p = as_number(p, "p")
        if self._min_speed > self._max_speed:
            raise UsageError(f"min_speed {min_speed} is above max_speed {max_speed}")
        if not 0 <= self._p <= 1:
            raise UsageError(f"p must be from 0 to 1, not {p}")
        if not (seed is None or (isinstance(seed, int | np.integer) and seed >= 0)):
            raise WrongTypeError(f"seed must be a whole number from 0 up, not {seed!r}")
        self._keep_length = keep_length
        self._seed = seed
        self._stretcher = Stretcher(model, "cpu")  # a forked worker cannot use CUDA
        self._random = np.random.default_rng(seed)
        self._owner = self._this_process()
        self._token = uuid.uuid4().hex
        self._arguments: dict[str, Any] = {"min_speed": min_speed, "max_speed": max_speed, "p": p}
        self._arguments |= {"keep_length": keep_length, "seed": seed, "model": model}
        self._is_frozen = False
        self.parameters: dict[str, Any] = {"should_apply": None, "speed": None}

    def __call__(self, samples: Samples, sample_rate: int) -> Samples:
        """Takes and gives float audio of (channels, samples) or (samples,)."""
        sample_rate = as_sample_rate(sample_rate)
        drawn = self.parameters
        if not self._is_frozen or drawn["should_apply"] is None:
            drawn = self.parameters = self._draw()
        if not drawn["should_apply"]:
            return samples
        output = self._stretcher(samples, drawn["speed"], sample_rate)
        return _fitted(output, np.shape(samples)[-1]) if self._keep_length else output

    def randomize_parameters(self, samples: object = None, sample_rate: object = None) -> None:
        """Draws again, also while frozen."""
        self.parameters = self._draw()

    def freeze_parameters(self) -> None:
        """Repeats the latest draw, as for a clip and its target."""
        self._is_frozen = True

    def unfreeze_parameters(self) -> None:
        """Draws for each call again."""
        self._is_frozen = False

    def to_dict_private(self) -> dict[str, Any]:
        """Its arguments, as audiomentations asks for them when it prints a `Compose`."""
        return {"__class_fullname__": "tsmnet.RandomSpeed", **self._arguments}

    def __repr__(self) -> str:
        return f"RandomSpeed({', '.join(f'{k}={v!r}' for k, v in self._arguments.items())})"

    def _draw(self) -> dict[str, Any]:
        here = self._this_process()
        is_copy = here != self._owner
        random = _random_for(self._token, self._seed, here) if is_copy else self._random
        chance, place = random.random(2)
        speed = self._min_speed * math.pow(self._max_speed / self._min_speed, place)
        return {"should_apply": bool(chance < self._p), "speed": speed}

    def _this_process(self) -> int:
        """A copy in another process would repeat the draws of the original, and of its siblings."""
        data = sys.modules.get("torch.utils.data")
        if worker := data and data.get_worker_info():
            return int(worker.seed)
        if self._seed is None:
            return os.getpid()
        # Workers are numbered in the order in which they were started.
        numbers = getattr(multiprocessing.current_process(), "_identity", ())
        return zlib.crc32(str(numbers).encode()) if numbers else 0


@lru_cache(maxsize=256)
def _random_for(token: str, seed: int | None, process: int) -> np.random.Generator:
    """One for a worker's copies of a transform, because a pool sends a copy with each task."""
    return np.random.default_rng(None if seed is None else [seed, process])


def _fitted(audio: Any, length: int) -> Any:
    shape = (*audio.shape[:-1], length)
    fitted = audio.new_zeros(shape) if is_tensor(audio) else np.zeros(shape, audio.dtype)
    fitted[..., : audio.shape[-1]] = audio[..., :length]
    return fitted
