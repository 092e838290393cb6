"""How a worker computes on its device, and what speed and memory it measures there."""

import resource
import socket
import sys
import time
from collections import deque
from collections.abc import Iterable, Sequence

import torch

from pipelines.train.recipe.schema import Runtime
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import UsageError
from tsmnet.training.learner import ComputeConfig

PACE_WINDOWS = 200  # of `log_every` steps: enough to take in several checkpoints


def set_up_compute(
    runtime: Runtime, process_group: ProcessGroup, device: torch.device
) -> ComputeConfig:
    """Also sets torch's switches, which hold for the whole process."""
    if device.type == "cuda":
        _check_capability(runtime, device)
    torch.backends.cudnn.benchmark = runtime.cudnn_benchmark
    if runtime.tf32 is not None:
        torch.backends.cudnn.allow_tf32 = runtime.tf32
        torch.backends.cuda.matmul.allow_tf32 = runtime.tf32
    average = process_group.all_reduce_mean if process_group.size > 1 else None
    return ComputeConfig(device, runtime.precision, runtime.compile, average)


def _check_capability(runtime: Runtime, device: torch.device) -> None:
    """An older card emulates bfloat16 slowly and in silence, and has no Triton to compile with."""
    major, minor = torch.cuda.get_device_capability(device)
    for setting, is_set, least, otherwise in (
        ("precision=bfloat16", runtime.precision == "bfloat16", 8, "precision=float32"),
        ("compile=true", runtime.compile, 7, "compile=false"),
    ):
        if is_set and major < least:
            raise UsageError(
                f"runtime.{setting} needs a GPU of compute capability {least} or more, but the"
                f" {torch.cuda.get_device_name(device)} of node {socket.gethostname()} has"
                f" {major}.{minor}; add `--set runtime.{otherwise}`"
            )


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
