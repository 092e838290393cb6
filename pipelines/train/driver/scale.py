"""How many workers a run gets, and with what."""

from pipelines.console import note
from pipelines.environment import cluster_address
from pipelines.runtime.gpus import obtain_gpus, require_gpus, wants_gpus
from pipelines.runtime.resources import Demand, present, refuse_if_impossible, wait_for
from pipelines.train.recipe.schema import Runtime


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
