"""How many workers a run gets, and with what."""

from dataclasses import dataclass

import ray

from pipelines.cluster import capacity
from pipelines.environment import cluster_address
from pipelines.train.recipe import Runtime
from tsmnet.errors import UsageError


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
