"""How many workers a run gets, and one function on each of them, in a Ray Train process group."""

import logging
import os
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Any, TypeVar

import ray
import ray.train.torch
import torch
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.torch import TorchConfig, TorchTrainer

from pipelines.console import note
from pipelines.environment import cluster_address, configure_process
from pipelines.runtime.gpus import obtain_gpus, require_gpus, wants_gpus
from pipelines.runtime.noticeboard import Noticeboard, noticeboard
from pipelines.runtime.resources import Demand, Place, present, refuse_if_impossible, wait_for
from pipelines.train.driver.failures import Member, caught, explained
from pipelines.train.recipe.schema import Runtime
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import TsmnetError

Result = TypeVar("Result")
Work = Callable[[ProcessGroup, torch.device], Result]
COLLECTIVE_SECONDS = 1800  # the others wait while rank 0 validates and saves
# By default Ray starts workers again for ever and in silence, if they could not start or were
# preempted. The new ones would skip our trial of their GPUs.
NO_RETRIES = FailureConfig(controller_failure_limit=0, max_preemption_failures=0)


def run_on_workers(work: Work[Result], scale: Demand, **options: Any) -> Result:
    """Returns what rank 0 returns. Nothing is retried."""
    with noticeboard() as board:
        return start_workers(work, scale, board, **options).result()


def start_workers(
    work: Work[Result],
    scale: Demand,
    board: Noticeboard,
    *,
    name: str | None = None,
    spread: bool = False,
    collective_seconds: int = COLLECTIVE_SECONDS,
) -> Future[Result]:
    """From a thread: on the main one Ray would take Ctrl-C for itself, and end them unsaved.

    With a `name`, they show in a cluster's Train dashboard.
    """
    logging.getLogger("ray.train").setLevel(logging.ERROR)
    if name and cluster_address():
        os.environ.setdefault("RAY_TRAIN_ENABLE_STATE_TRACKING", "1")
    config = {"work": ray.put(work), "threads": max(1, int(scale.cpus)), "board": board}
    scaling = ScalingConfig(
        num_workers=scale.workers,
        use_gpu=bool(scale.gpus),
        resources_per_worker=scale.per_worker,
        placement_strategy="SPREAD" if spread else "PACK",
        label_selector=scale.label_selector() or None,
    )
    outcome = Future[Result]()

    def fit() -> Result:
        # Checkpoints are our own: Ray's cannot go back past a diverged one, and are slow to report.
        with tempfile.TemporaryDirectory(prefix="tsmnet-") as unused_storage:
            trainer = TorchTrainer(
                _work,
                train_loop_config=config,
                torch_config=TorchConfig(timeout_s=collective_seconds),
                scaling_config=scaling,
                run_config=RunConfig(name, unused_storage, failure_config=NO_RETRIES),
            )
            try:
                result: Result = trainer.fit().return_value
            except (ray.train.TrainingFailedError, ray.exceptions.RayError) as error:
                raise explained(error, members(board, scale)) from None
            return result

    def settle() -> None:
        try:
            outcome.set_result(fit())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=settle, name="workers", daemon=True).start()
    return outcome


def members(board: Noticeboard, scale: Demand) -> dict[int, Member]:
    """Those that have started, by rank."""
    posted = ((rank, board.read(f"rank-{rank}")) for rank in range(scale.workers))
    return {rank: Member(**one | {"place": Place(**one["place"])}) for rank, one in posted if one}


def _work(config: dict[str, Any]) -> Any:
    configure_process()
    context = ray.train.get_context()
    torch.set_num_threads(config["threads"])
    process_group = ProcessGroup(context.get_world_rank(), context.get_world_size())
    try:
        device = ray.train.torch.get_device() if ray.get_gpu_ids() else torch.device("cpu")
        kind = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
        log = ray._private.worker.global_worker.get_err_file_path()
        config["board"].post(f"rank-{process_group.rank}", asdict(Member(Place.here(), kind, log)))
        return ray.get(config["work"])(process_group, device)
    except TsmnetError:
        raise
    except Exception as error:
        raise caught(error) from None


def check_scale(workers: int | None, runtime: Runtime) -> None:
    """What can be refused before the run exists."""
    refuse_if_impossible(demand_for(workers, runtime, on_gpus=runtime.device == "gpu"))


def choose_scale(workers: int | None, runtime: Runtime) -> Demand:
    """Returns when the cluster has room for the workers, and any GPUs have been tried."""
    timeout = runtime.start_timeout
    on_cpus = demand_for(workers, runtime, on_gpus=False)
    if wants_gpus(runtime.device, on_cpus, timeout):
        on_gpus = demand_for(workers, runtime, on_gpus=True)
        if obtain_gpus(runtime.device, on_gpus, timeout):
            return on_gpus
    elif runtime.device == "auto" and cluster_address():
        note("The cluster has no GPU at present; `--set runtime.device=gpu` would ask for some")
    return regain(on_cpus, runtime)


def regain(scale: Demand, runtime: Runtime) -> Demand:
    """Also for a restart. A run on GPUs never drops to CPUs, where a week would be years."""
    scale = scale.sparing_gpu_nodes()
    (require_gpus if scale.gpus else wait_for)(scale, runtime.start_timeout)
    return scale


def demand_for(workers: int | None, runtime: Runtime, *, on_gpus: bool) -> Demand:
    workers = workers or (max(1, present("GPU")) if on_gpus else 1)
    share = 1 if cluster_address() else max(1, present("CPU") // workers)
    return Demand(workers, runtime.cpus_per_worker or share, int(on_gpus))
