"""Augmentation: a stretch at a random speed."""

import inspect
import json
import math
import os
import sys
import uuid
from collections.abc import Iterable, Sequence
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

    Each rank, loader worker, Ray task and process of a pool or of `datasets.map` draws differently.

    Args:
        min_speed: The slowest speed, or `speeds`. A range is drawn from on a logarithmic scale.
        max_speed: The fastest.
        p: The chance of stretching at all.
        keep_length: Cuts the result, or pads it with silence, to the length that it had.
        seed: For draws that can be repeated. In a DataLoader, the loader's seed counts too.
        model: A built-in name or a model folder.
        speeds: A list to draw from, such as [0.9, 1.0, 1.1], in place of the range.

    Attributes:
        parameters: The latest draw, as `should_apply` and `speed`.

    Raises:
        TsmnetError: An argument cannot be used. Such an error is also a `ValueError`.
    """

    def __init__(
        self,
        min_speed: float | Sequence[float] = 0.8,
        max_speed: float = 1.25,
        *,
        p: float = 1.0,
        keep_length: bool = False,
        seed: int | None = None,
        model: ModelName | None = None,
        speeds: Sequence[float] | None = None,
    ) -> None:
        if speeds is None and np.ndim(min_speed):
            speeds, min_speed = min_speed, 0.8  # type: ignore[assignment]
        if speeds is not None and (np.ndim(speeds) != 1 or not len(speeds)):
            raise UsageError("speeds must be a list of at least one speed")
        listed = () if speeds is None else speeds
        self._speeds = [check_speed(as_number(speed, "a speed")) for speed in listed]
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
        self._made_in, self._copies, self._copy = os.getpid(), 0, 0
        self._token = uuid.uuid4().hex
        self._arguments: dict[str, Any] = {"min_speed": min_speed, "max_speed": max_speed, "p": p}
        self._arguments |= {"keep_length": keep_length, "seed": seed, "model": model}
        self._arguments |= {"speeds": self._speeds} if self._speeds else {}
        self._is_frozen = False
        self.parameters: dict[str, Any] = {"should_apply": None, "speed": None}

    def __call__(
        self, samples: Samples, sample_rate: int, *, return_speed: bool = False, key: object = None
    ) -> Any:
        """Takes and gives float audio of (channels, samples) or (samples,).

        With `return_speed` it gives a pair; a label at `t` seconds is then at `t / speed`. With a
        `key`, such as a row's number and the epoch, the draw depends on that and the seed alone.
        """
        (output,), (speed,) = self.batch([samples], sample_rate, return_speeds=True, keys=[key])
        return (output, speed) if return_speed else output

    def batch(
        self,
        clips: Iterable[Samples],
        sample_rate: int,
        *,
        return_speeds: bool = False,
        keys: Sequence[object] | None = None,
    ) -> Any:
        """A list of the clips, each at a speed of its own and on all cores; see a call.

        `clips` is what `Stretcher.batch` takes. A clip that is left as it is has the speed 1.
        """
        sample_rate, outputs = as_sample_rate(sample_rate), list(clips)
        if keys is not None and len(keys) != len(outputs):
            raise UsageError(f"give one key for each of the {len(outputs)} clips, not {len(keys)}")
        speeds = [
            self._next_speed(key) for key in ([None] * len(outputs) if keys is None else keys)
        ]
        changed = [at for at, speed in enumerate(speeds) if speed != 1]
        given = [outputs[at] for at in changed]
        stretched = self._stretcher.batch(given, [speeds[at] for at in changed], sample_rate)
        for at, old, new in zip(changed, given, stretched, strict=True):
            outputs[at] = _fitted(new, np.shape(old)[-1]) if self._keep_length else new
        return (outputs, speeds) if return_speeds else outputs

    def _next_speed(self, key: object) -> float:
        drawn = self.parameters
        if not self._is_frozen or drawn["should_apply"] is None:
            drawn = self.parameters = self._draw(key)
        return float(drawn["speed"]) if drawn["should_apply"] else 1.0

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

    def __getstate__(self) -> dict[str, Any]:
        """A pool sends a copy with each task, in an order that does not depend on its workers."""
        self._copies += 1
        return vars(self) | {"_copy": self._copies}

    def _draw(self, key: object = None) -> dict[str, Any]:
        if key is not None:
            # An index is the same key whether it is Python's, numpy's or torch's.
            words = json.dumps(key, default=lambda one: getattr(one, "tolist", one.__str__)())
            random = _generator(self._seed, words)
        elif place := self._place():
            random = _random_for(self._token, self._seed, place)
        else:
            random = self._random
        chance, share = random.random(2)
        speed = self._min_speed * math.pow(self._max_speed / self._min_speed, share)
        speed = self._speeds[int(share * len(self._speeds))] if self._speeds else speed
        return {"should_apply": bool(chance < self._p), "speed": speed}

    def _place(self) -> str:
        """Where it draws, in words that a rerun gives again. Empty where it was made, at rank 0."""
        data, is_elsewhere = sys.modules.get("torch.utils.data"), os.getpid() != self._made_in
        if worker := data and data.get_worker_info():
            own = f"loader {worker.seed}"
        elif is_elsewhere and self._seed is None:
            own = f"process {os.getpid()}"
        else:
            copy = f"copy {self._copy}" if is_elsewhere and self._copy and _pool_worker() else ""
            own = _ray_task() or _map_shard() or copy or _pool_worker()
        return f"{_rank()} {own}".strip()


def _rank() -> str:
    """From torch, or else as torchrun, Slurm and MPI name it."""
    group = sys.modules.get("torch.distributed")
    if group and group.is_available() and group.is_initialized():
        rank = str(group.get_rank())
    else:
        named = map(os.environ.get, ("RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK"))
        rank = next(filter(None, named), "0")
    return "" if rank == "0" else f"rank {rank}"


def _ray_task() -> str:
    ray: Any = sys.modules.get("ray")
    if not (ray and ray.is_initialized()):
        return ""
    context = ray.get_runtime_context()
    if context.worker.mode != ray.WORKER_MODE:
        return ""
    if actor := context.get_actor_id():
        return "" if "RANK" in os.environ else f"actor {actor}"  # Ray Train's have their ranks
    return f"task {context.get_task_id()}"


def _map_shard() -> str:
    """`datasets.map` hands its shards to whichever process is free, and tells only its own code."""
    frame = inspect.currentframe() if "datasets" in sys.modules else None
    while frame and frame.f_code.co_name != "_map_single":
        frame = frame.f_back
    return "" if not frame or (shard := frame.f_locals.get("rank")) is None else f"shard {shard}"


def _pool_worker() -> str:
    """Workers are numbered in the order in which they were started."""
    for name in ("multiprocessing", "multiprocess"):
        pool: Any = sys.modules.get(name)
        if numbers := pool and getattr(pool.current_process(), "_identity", ()):
            return f"worker {numbers}"
    return ""


def _generator(seed: int | None, words: str) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else [seed, *words.encode(errors="replace")])


@lru_cache(maxsize=256)
def _random_for(token: str, seed: int | None, place: str) -> np.random.Generator:
    """Kept apart from the transform, so that its copies in one place go on where others stopped."""
    return _generator(seed, place)


def _fitted(audio: Any, length: int) -> Any:
    shape = (*audio.shape[:-1], length)
    fitted = audio.new_zeros(shape) if is_tensor(audio) else np.zeros(shape, audio.dtype)
    fitted[..., : audio.shape[-1]] = audio[..., :length]
    return fitted
