"""Augmentation: a stretch at a random speed."""

import math
import os
import sys
from typing import Any

import numpy as np

from tsmnet.api.arguments import ModelName, Samples, as_number, as_sample_rate, is_tensor
from tsmnet.api.stretcher import Stretcher
from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError, WrongTypeError


class RandomSpeed:
    """With probability `p`, stretches by a speed that is drawn evenly on a logarithmic scale.

    It is called as audiomentations' transforms are, and `parameters` holds the latest draw.
    With `keep_length`, the result is cut or padded with silence to the length that it had.
    Each DataLoader worker draws differently, in each epoch, from `seed` and the loader's own seed.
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
        self._is_frozen = False
        self.parameters: dict[str, Any] = {"should_apply": None, "speed": None}

    def __call__(self, samples: Samples, sample_rate: int) -> Samples:
        sample_rate = as_sample_rate(sample_rate)
        drawn = self.parameters
        if not self._is_frozen or drawn["should_apply"] is None:
            drawn = self.parameters = self._draw()
        if not drawn["should_apply"]:
            return samples
        output = self._stretcher(samples, drawn["speed"], sample_rate)
        return _fitted(output, np.shape(samples)[-1]) if self._keep_length else output

    def randomize_parameters(self, samples: object = None, sample_rate: object = None) -> None:
        self.parameters = self._draw()

    def freeze_parameters(self) -> None:
        """Repeat the latest draw, as for a clip and its target."""
        self._is_frozen = True

    def unfreeze_parameters(self) -> None:
        self._is_frozen = False

    def _draw(self) -> dict[str, Any]:
        if (here := self._this_process()) != self._owner:
            self._owner = here
            self._random = np.random.default_rng(None if self._seed is None else [self._seed, here])
        chance, place = self._random.random(2)
        speed = self._min_speed * math.pow(self._max_speed / self._min_speed, place)
        return {"should_apply": bool(chance < self._p), "speed": speed}

    def _this_process(self) -> int:
        """A copy in another process would repeat the draws of the original, and of its siblings."""
        data = sys.modules.get("torch.utils.data")
        if worker := data and data.get_worker_info():
            return int(worker.seed)
        return os.getpid() if self._seed is None else 0


def _fitted(audio: Any, length: int) -> Any:
    shape = (*audio.shape[:-1], length)
    fitted = audio.new_zeros(shape) if is_tensor(audio) else np.zeros(shape, audio.dtype)
    fitted[..., : audio.shape[-1]] = audio[..., :length]
    return fitted
