"""Whether the GPUs compute, the workers can talk, and how fast a recipe goes."""

import socket
import time
from functools import partial

import torch
from humanize import naturalsize

from pipelines.console import duration
from pipelines.doctor.findings import Findings
from pipelines.doctor.services import seconds_to_write
from pipelines.doctor.timing import hybrid_step_problem, time_recipe
from pipelines.runtime.gpus import gpu_problems
from pipelines.runtime.resources import Demand, free, present
from pipelines.storage import StoragePath
from pipelines.train.driver.workers import run_on_workers
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import TsmnetError

COLLECTIVE_SECONDS = 60
REDUCED_NUMBERS = 1 << 20
NETWORK_FIX = (
    "let the workers' nodes reach each other on all ports; with several network interfaces, name"
    " one in NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME"
)
RECIPE_FIX = "if memory ran out, lower batch.size or add workers; the recipe must train as it is"


def check_gpus(findings: Findings, timeout: float | None) -> int:
    """Tries each GPU that no job holds. Returns their number if all of them work, or else 0."""
    idle = Demand(int(free("GPU")), cpus=0, gpus=1)
    if not idle.workers:
        held = present("GPU")
        findings.skip("GPUs", f"jobs hold all {held}" if held else "the cluster has none")
        return 0
    with findings.checking("GPUs", "run this again when no other job is starting"):
        for problem in gpu_problems(idle, timeout, hybrid_step_problem):
            cause, _, fix = problem.rpartition("; ")
            findings.fail("GPUs", cause, fix)
    if "GPUs" in findings.failed:
        return 0
    findings.ok(
        "GPUs", f"a convolution and a hybrid's step ran on {idle.workers} of {present('GPU')}"
    )
    return idle.workers


def check_all_reduce(findings: Findings, gpus: int) -> None:
    """Among all free GPUs, or else between two CPU workers, on different nodes if there are any."""
    cpus = int(free("CPU"))
    scale = Demand(gpus, gpus=1) if 2 <= gpus <= cpus else Demand(2, cpus=min(1, cpus / 2))
    if not scale.cpus:
        findings.skip("All-reduce", "jobs hold every CPU")
        return
    with findings.checking("All-reduce", NETWORK_FIX):
        backend = run_on_workers(
            _all_reduce, scale, spread=True, collective_seconds=COLLECTIVE_SECONDS
        )
        findings.ok("All-reduce", f"{scale.workers} workers got the right mean through {backend}")


def check_recipe(
    findings: Findings, recipe: Recipe, scale: Demand, out: StoragePath | None, *, start: float
) -> None:
    """`start` is how long a driver takes to get going."""
    with findings.checking("Recipe", RECIPE_FIX):
        started = time.monotonic()
        timing = run_on_workers(partial(time_recipe, recipe), scale)
        start += time.monotonic() - started - timing.elapsed
        write = seconds_to_write(out, timing.checkpoint_size) if out else 0
        memory = f"{naturalsize(timing.memory)} a worker"
        if timing.gpu_memory is not None:
            memory += f" and {naturalsize(timing.gpu_memory)} of its GPU"
        steps = sum(stage.steps for stage in recipe.stages)
        whole = duration(timing.whole_run(recipe, start=start, write=write))
        findings.ok("Recipe", f"{recipe.name}, on {scale}: {1 / timing.step:.3g} steps a second")
        if scale.workers > 1:
            findings.ok("Gradients", f"all-reduce takes {timing.all_reduce_share:.0%} of a step")
        findings.ok("Memory", f"{memory} at the peak, and up to 0.4 GB more for each corpus")
        findings.ok("Estimate", f"{whole} for {steps:,} steps, with validation and checkpoints")


def _all_reduce(process_group: ProcessGroup, device: torch.device) -> str:
    values = torch.full([REDUCED_NUMBERS], float(process_group.rank), device=device)
    process_group.all_reduce_mean(values)
    if not torch.allclose(values, values.new_tensor((process_group.size - 1) / 2)):
        raise TsmnetError(f"the worker on {socket.gethostname()} got a wrong mean")
    return str(torch.distributed.get_backend())
