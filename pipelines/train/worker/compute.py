"""From a recipe's runtime section to how a worker computes."""

import torch

from pipelines.train.recipe.schema import Runtime
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.training.learner import ComputeConfig


def set_up_compute(
    runtime: Runtime, process_group: ProcessGroup, device: torch.device
) -> ComputeConfig:
    """Also sets torch's switches, which hold for the whole process."""
    torch.backends.cudnn.benchmark = runtime.cudnn_benchmark
    if runtime.tf32 is not None:
        torch.backends.cudnn.allow_tf32 = runtime.tf32
        torch.backends.cuda.matmul.allow_tf32 = runtime.tf32
    average = process_group.all_reduce_mean if process_group.size > 1 else None
    return ComputeConfig(device, runtime.precision, runtime.compile, average)
