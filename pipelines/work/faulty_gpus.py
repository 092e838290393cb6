"""Which cards a pool has found faulty, and keeps its actors off."""

import re
from collections import Counter
from typing import Any

import ray

from pipelines.console import note
from pipelines.runtime.gpus import GpuError, fence_off
from pipelines.runtime.places import Place
from pipelines.runtime.resources import present
from tsmnet.errors import DeviceError, first_line

STRIKES = 3  # a process can spoil its own CUDA context, and the next one then works
CARD_ERROR = re.compile(r"CUDA (driver )?error|cuDNN error|CUBLAS_STATUS|CUDNN_STATUS")


def is_of_the_card(error: BaseException) -> bool:
    """Too little memory is not: one file may need more than the others."""
    text = str(error)
    is_cuda = bool(CARD_ERROR.search(text)) and not re.search("out of memory|ALLOC_FAILED", text)
    return is_cuda or isinstance(error, DeviceError)


class FaultyGpus:
    def __init__(self) -> None:
        self._strikes = Counter[Place]()
        self._problems: dict[Place, str] = {}
        self._fences: list[Any] = []

    def __contains__(self, card: Place | None) -> bool:
        return card in self._problems

    def blame(self, card: Place, error: BaseException) -> None:
        """A card that fails the trial at an actor's start is faulty at once."""
        self._strikes[card] += STRIKES if isinstance(error, DeviceError) else 1
        if self._strikes[card] < STRIKES or card in self:
            return
        self._problems[card] = problem = f"{card} is not usable ({first_line(error)})"
        alive = {node["NodeID"] for node in ray.nodes() if node["Alive"]}
        if sum(one.node in alive for one in self._problems) >= present("GPU"):
            raise GpuError(f"{problem}, and no other is left; `--device cpu` goes on without")
        note(f"warning: {problem}; the job goes on without it")

    def fence_off(self, card: Place) -> None:
        self._fences += filter(None, [fence_off(card)])

    def release(self) -> None:
        for fence in self._fences:
            ray.kill(fence)
