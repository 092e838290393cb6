"""The checks, in an order in which each can rely on those before it."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

import psutil

from pipelines.console import count
from pipelines.doctor.compute import check_all_reduce, check_gpus, check_recipe
from pipelines.doctor.findings import Findings
from pipelines.doctor.nodes import check_versions
from pipelines.doctor.services import check_store, check_tracking
from pipelines.environment import cluster_address
from pipelines.runtime.cluster import ray_session
from pipelines.runtime.resources import present, wait_for
from pipelines.storage import StoragePath
from pipelines.train.driver.start import with_starting_model
from pipelines.train.driver.workers import choose_scale, demand_for
from pipelines.train.recipe.schema import Recipe, Runtime
from tsmnet.errors import TsmnetError
from tsmnet.text.secrets import without_secrets

RAY_FIX = (
    "start the cluster, or correct RAY_ADDRESS and RAY_AUTH_TOKEN; unset, it means this machine"
)
START_FIX = "let start_from name a model of the recipe's architecture"
NODES_FIX = "add such nodes or let the autoscaler add them, or lower --workers"


@dataclass(frozen=True)
class Request:
    runtime: Runtime  # the recipe's, with the command's device and timeout
    recipe: Recipe | None = None
    workers: int | None = None
    out: StoragePath | None = None


def examine(request: Request) -> None:
    """Raises at the end if any check failed."""
    findings = Findings()
    check_tracking(findings)
    if given := request.recipe:
        request = replace(request, recipe=None)
        with findings.checking("Recipe", START_FIX):
            request = replace(request, recipe=with_starting_model(given)[0])
    with ExitStack() as session:
        with findings.checking("Ray", RAY_FIX):
            session.enter_context(ray_session())
        start = time.time() - psutil.Process().create_time()  # a job's driver takes as long
        has_ray = "Ray" not in findings.failed
        has_nodes = has_ray and _check_nodes(findings, request)
        if has_ray:
            check_versions(findings)
        if request.out:
            check_store(findings, request.out, from_nodes=has_ray)
        if has_nodes:
            _check_compute(findings, request, start)
        else:
            findings.skip("Workers", "the other checks need nodes")
    if failed := list(dict.fromkeys(findings.failed)):
        raise TsmnetError(f"{count(len(failed), 'check')} failed: {', '.join(failed)}")


def _check_nodes(findings: Findings, request: Request) -> bool:
    """A cluster that has scaled to nothing must first be asked for nodes to try."""
    runtime = request.runtime
    demand = demand_for(request.workers, runtime, on_gpus=runtime.device == "gpu")
    with findings.checking("Ray", NODES_FIX):
        if demand.room() < demand.workers:
            wait_for(demand, runtime.start_timeout)
        where = without_secrets(cluster_address() or "this machine")
        findings.ok(
            "Ray", f"{count(present('CPU'), 'CPU')} and {count(present('GPU'), 'GPU')} at {where}"
        )
        return True
    return False


def _check_compute(findings: Findings, request: Request, start: float) -> None:
    runtime = request.runtime
    gpus = 0 if runtime.device == "cpu" else check_gpus(findings, runtime.start_timeout)
    check_all_reduce(findings, gpus)
    if request.recipe is None:
        return
    if "GPUs" in findings.failed:
        findings.skip("Recipe", "it needs the GPUs; `--device cpu` would time it on CPUs")
        return
    with findings.checking("Recipe", NODES_FIX):
        scale = choose_scale(request.workers, runtime)
        out = None if "Store" in findings.failed else request.out
        check_recipe(findings, request.recipe, scale, out, start=start)
