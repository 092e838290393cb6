"""From a recipe's runtime section to how a worker computes."""

import socket

import torch

from pipelines.train.recipe.schema import Runtime
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import UsageError
from tsmnet.training.learner import ComputeConfig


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
