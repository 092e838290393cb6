"""Puts the training loop on Ray Train's workers, and starts them again when they fail."""

import logging
import signal
import tempfile
from typing import Any

import ray
import ray.train.torch
import torch
from ray.train import RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer

from pipelines.console import note
from pipelines.signals import restoring_handler
from pipelines.storage.place import OutageError
from pipelines.train.loop import Plan, Trainer
from pipelines.train.scale import Scale
from pipelines.train.team import Team
from pipelines.visibility import SharedPaths
from tsmnet.errors import TsmnetError, first_line


def fit(plan: Plan, scale: Scale, shared: SharedPaths) -> None:
    """Returns when training has finished or diverged.

    Ray's own retries would repeat errors that no restart cures, and their count never starts
    over, so a week on preemptible nodes would use them up.
    """
    failures, serial = 0, plan.checkpoints.next_serial()
    while failure := _attempt(plan, scale, shared):
        if isinstance(failure, TsmnetError) and not isinstance(failure, OutageError):
            raise failure
        cause = _describe(failure)
        before, serial = serial, _next_serial(plan) or serial
        failures = 1 if serial > before else failures + 1
        if failures > plan.recipe.runtime.max_failures:
            raise TsmnetError(f"training stopped: {cause}; the same command resumes it")
        note(f"warning: {cause}; going on from the last checkpoint")


def _attempt(plan: Plan, scale: Scale, shared: SharedPaths) -> Exception | None:
    """What ended the workers early, if anything did."""
    logging.getLogger("ray.train").setLevel(logging.ERROR)
    resources = {"CPU": scale.cpus} | ({"GPU": 1} if scale.on_gpus else {})
    scaling = ScalingConfig(
        num_workers=scale.workers, use_gpu=scale.on_gpus, resources_per_worker=resources
    )
    try:
        # Checkpoints are our own: Ray's cannot go back past a diverged one, and are slow to report.
        with (
            restoring_handler(signal.SIGINT),
            tempfile.TemporaryDirectory(prefix="tsmnet-") as unused_storage,
        ):
            TorchTrainer(
                _work,
                train_loop_config={"plan": ray.put(plan), "threads": scale.cpus, "shared": shared},
                scaling_config=scaling,
                run_config=RunConfig(storage_path=unused_storage),
            ).fit()
    except SystemExit:  # how Ray answers Ctrl-C, with status 0
        raise KeyboardInterrupt from None
    except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
        causes = list(getattr(error, "worker_failures", {}).values()) or [error]
        return next((cause for cause in causes if isinstance(cause, TsmnetError)), causes[0])
    return None


def _next_serial(plan: Plan) -> int | None:
    try:
        return plan.checkpoints.next_serial()
    except OutageError:
        return None


def _describe(failure: Exception) -> str:
    if isinstance(failure, TsmnetError):
        return str(failure)
    return f"a worker failed ({first_line(failure)})"


def _work(config: dict[str, Any]) -> None:
    config["shared"].check_here()
    plan, context = ray.get(config["plan"]), ray.train.get_context()
    torch.set_num_threads(config["threads"])
    team = Team(context.get_world_rank(), context.get_world_size())
    Trainer(plan, team, ray.train.torch.get_device()).run()
