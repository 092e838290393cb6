"""Whether a job gets GPUs. Ray counts some that torch cannot use, so each is tried first."""

import socket
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pipelines.console import note
from pipelines.environment import Device, configure_process
from pipelines.runtime.resources import Demand, present, reserved, wait_for
from tsmnet.errors import TsmnetError, first_line


class GpuError(TsmnetError):
    """torch cannot compute on a GPU that Ray gave out."""


def wants_gpus(device: Device, otherwise: Demand, timeout: float | None) -> bool:
    """`auto` never asks for new GPU nodes, but takes those that arrive in place of CPU nodes."""
    if device == "auto" and not present("GPU") and not otherwise.room():
        wait_for(otherwise, timeout)
    return device == "gpu" or (device == "auto" and present("GPU") > 0)


def obtain_gpus(device: Device, demand: Demand, timeout: float | None) -> bool:
    """False if `auto` must fall back to CPUs."""
    try:
        require_gpus(demand, timeout)
    except GpuError as error:
        if device != "auto":
            raise
        note(f"warning: going on without GPUs, because {error}")
        return False
    return True


def require_gpus(demand: Demand, timeout: float | None) -> None:
    if problems := gpu_problems(demand, timeout):
        raise GpuError(problems[0])


def gpu_problems(demand: Demand, timeout: float | None) -> list[str]:
    """Waits for the workers' GPUs, and runs an operation on each."""
    # One call a process, whose end gives the GPU's memory back.
    probe = ray.remote(num_cpus=0, num_gpus=demand.gpus, max_calls=1)(_probe)
    with reserved(demand, timeout) as group:
        places = (PlacementGroupSchedulingStrategy(group, i) for i in range(demand.workers))
        answers = [probe.options(scheduling_strategy=place).remote() for place in places]
        return [problem for answer in answers if (problem := _problem_in(answer))]


def _problem_in(answer: Any) -> str | None:
    try:
        problem: str | None = ray.get(answer)
    except ray.exceptions.RayError as error:
        cause = first_line(getattr(error, "cause", None) or error)
        return f"a worker died while it tried its GPU ({cause}); check `nvidia-smi` on the nodes"
    return problem


def _probe() -> str | None:
    configure_process()
    from tsmnet.models.devices import gpu_problem

    where = f"GPU {ray.get_gpu_ids()[0]} of node {socket.gethostname()}"
    return (problem := gpu_problem()) and f"{where} is not usable: {problem}"
