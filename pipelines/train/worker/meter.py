"""How fast a run goes, how long it waits for data, and how much memory it takes."""

import resource
import sys
import time
from collections import deque
from collections.abc import Iterable, Sequence

import torch

PACE_WINDOWS = 200  # of `log_every` steps: enough to take in several checkpoints


def peak_memory() -> int:
    """Of this process, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peak_gpu_memory(device: torch.device) -> int | None:
    return torch.cuda.max_memory_reserved(device) if device.type == "cuda" else None


class Meter:
    """Counts steps in windows. Validations and checkpoints count with the steps after them."""

    def __init__(self, earlier: Iterable[Sequence[float]] = ()) -> None:
        self.windows = deque(earlier, PACE_WINDOWS)  # steps and seconds
        self.restart()

    def restart(self) -> None:
        """After a first step, which loads data and compiles, and says nothing of the pace."""
        self._began, self._steps, self._waited = time.monotonic(), 0, 0.0

    def count(self, waited: float) -> None:
        self._steps += 1
        self._waited += waited

    def close_window(self) -> dict[str, float]:
        steps, seconds, waited = self._steps, time.monotonic() - self._began, self._waited
        self.restart()
        if not steps:
            return {}
        self.windows.append((steps, seconds))
        return {"steps_per_second": steps / seconds, "data_wait_share": min(1, waited / seconds)}

    @property
    def steps_per_second(self) -> float | None:
        seconds = sum(seconds for _, seconds in self.windows)
        return sum(steps for steps, _ in self.windows) / seconds if seconds else None
