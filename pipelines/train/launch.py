"""Puts the training loop on Ray Train's workers."""

import logging
import signal
import uuid
from dataclasses import dataclass
from typing import Any

import ray
import ray.train.torch
import torch
from pyarrow.fs import FSSpecHandler, PyFileSystem
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchTrainer

from pipelines.cluster import capacity
from pipelines.environment import cluster_address
from pipelines.storage import LocalPlace
from pipelines.storage.place import STATE_FOLDER
from pipelines.storage.s3 import filesystem
from pipelines.train.loop import Plan, Trainer
from pipelines.train.recipe import Runtime
from pipelines.train.team import Team
from tsmnet.errors import TsmnetError, UsageError, first_line


@dataclass(frozen=True)
class Scale:
    workers: int
    cpus: int  # for each worker
    on_gpus: bool


def choose_scale(workers: int | None, runtime: Runtime) -> Scale:
    """Ray would wait for ever for what the cluster cannot give, so refuse that here."""
    most = capacity()
    on_gpus = runtime.device == "gpu" or (runtime.device == "auto" and most["GPU"] >= 1)
    workers = workers or max(1, int(ray.cluster_resources().get("GPU", 0)) if on_gpus else 1)
    share = 1 if cluster_address() else max(1, int(most["CPU"]) // workers)
    scale = Scale(workers, runtime.cpus_per_worker or share, on_gpus)
    for resource, needed in (("GPU", workers * on_gpus), ("CPU", workers * scale.cpus)):
        if needed > most[resource]:
            raise UsageError(
                f"{workers} worker(s) need {needed} {resource}(s), but the cluster can have at most"
                f" {most[resource]:g}; lower --workers, or change the recipe's runtime section"
            )
    sizes = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
    if most["CPU"] == sum(sizes) and sum(size // scale.cpus for size in sizes) < workers:
        raise UsageError(f"the nodes cannot hold {workers} worker(s) of {scale.cpus} CPUs each")
    return scale


def fit(plan: Plan, scale: Scale) -> None:
    """Returns when training has finished or diverged. Ray restarts workers that die."""
    scratch = plan.out / STATE_FOLDER / "ray"
    is_local = isinstance(scratch, LocalPlace)
    logging.getLogger("ray.train").setLevel(logging.ERROR)
    trainer = TorchTrainer(
        _work,
        train_loop_config={"plan": ray.put(plan), "threads": scale.cpus},
        scaling_config=ScalingConfig(
            num_workers=scale.workers,
            use_gpu=scale.on_gpus,
            resources_per_worker={"CPU": scale.cpus} | ({"GPU": 1} if scale.on_gpus else {}),
        ),
        # Checkpoints are our own: Ray's cannot go back past a diverged one, and are slow to report.
        run_config=RunConfig(
            name=uuid.uuid4().hex,
            storage_path=scratch.url.removeprefix("s3://"),
            storage_filesystem=None if is_local else PyFileSystem(FSSpecHandler(filesystem())),
            failure_config=FailureConfig(max_failures=plan.recipe.runtime.max_failures),
        ),
    )
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit()
    except SystemExit:  # how Ray answers Ctrl-C, with status 0
        raise KeyboardInterrupt from None
    except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
        causes = list(getattr(error, "worker_failures", {}).values()) or [error]
        cause = next((cause for cause in causes if isinstance(cause, TsmnetError)), causes[0])
        raise TsmnetError(
            f"training stopped: {first_line(cause)}; the same command resumes it"
        ) from None
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
    scratch.clear()


def _work(config: dict[str, Any]) -> None:
    plan, context = ray.get(config["plan"]), ray.train.get_context()
    torch.set_num_threads(config["threads"])
    team = Team(context.get_world_rank(), context.get_world_size())
    Trainer(plan, team, ray.train.torch.get_device()).run()
