"""Runs one function on each worker of a Ray Train process group."""

import logging
import signal
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar

import ray
import ray.train.torch
import torch
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchConfig, TorchTrainer
from ray.train.v2.api.exceptions import PreemptionError

from pipelines.environment import configure_process
from pipelines.runtime.resources import Demand
from pipelines.runtime.signals import restoring_handler
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import TsmnetError, first_line

Result = TypeVar("Result")
COLLECTIVE_SECONDS = 1800  # the others wait while rank 0 validates and saves
# By default Ray starts workers again for ever and in silence, if they could not start or were
# preempted. The new ones would skip our trial of their GPUs.
NO_RETRIES = FailureConfig(controller_failure_limit=0, max_preemption_failures=0)


class WorkerError(TsmnetError):
    """A worker died or could not start, for a reason that is not one of ours."""


def run_on_workers(
    work: Callable[[ProcessGroup, torch.device], Result],
    scale: Demand,
    *,
    spread: bool = False,
    collective_seconds: int = COLLECTIVE_SECONDS,
) -> Result:
    """Returns what rank 0 returns. Nothing is retried."""
    logging.getLogger("ray.train").setLevel(logging.ERROR)
    scaling = ScalingConfig(
        num_workers=scale.workers,
        use_gpu=bool(scale.gpus),
        resources_per_worker=scale.per_worker,
        placement_strategy="SPREAD" if spread else "PACK",
    )
    try:
        # Checkpoints are our own: Ray's cannot go back past a diverged one, and are slow to report.
        with (
            restoring_handler(signal.SIGINT),
            tempfile.TemporaryDirectory(prefix="tsmnet-") as unused_storage,
        ):
            result: Result = (
                TorchTrainer(
                    _work,
                    train_loop_config={"work": ray.put(work), "threads": max(1, int(scale.cpus))},
                    torch_config=TorchConfig(timeout_s=collective_seconds),
                    scaling_config=scaling,
                    run_config=RunConfig(storage_path=unused_storage, failure_config=NO_RETRIES),
                )
                .fit()
                .return_value
            )
    except SystemExit:  # how Ray answers Ctrl-C, with status 0
        raise KeyboardInterrupt from None
    except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
        raise explained(error) from None
    return result


def explained(error: Exception) -> TsmnetError:
    """Ray's own messages say only that a worker or the controller failed."""
    if failure := getattr(error, "controller_failure", None):
        return WorkerError(f"the workers could not start ({_gist(failure)})")
    if isinstance(error, PreemptionError):
        return WorkerError("a worker's node was preempted")
    causes = list(getattr(error, "worker_failures", {}).values()) or [error]
    ours = (cause for cause in causes if isinstance(cause, TsmnetError))
    return next(ours, WorkerError(f"a worker failed ({_gist(causes[0])})"))


def _gist(error: BaseException) -> str:
    """A remote error's first line names only the task that raised it."""
    cause = getattr(error, "cause", None)
    error = cause if isinstance(cause, BaseException) else error
    return f"{type(error).__name__}: {first_line(error)}"


def _work(config: dict[str, Any]) -> Any:
    configure_process()
    context = ray.train.get_context()
    torch.set_num_threads(config["threads"])
    process_group = ProcessGroup(context.get_world_rank(), context.get_world_size())
    device = ray.train.torch.get_device() if ray.get_gpu_ids() else torch.device("cpu")
    return ray.get(config["work"])(process_group, device)
