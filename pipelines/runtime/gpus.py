"""Whether a job gets GPUs. Ray counts some that torch cannot use, so each is tried first."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from pipelines.console import note
from pipelines.environment import Device, configure_process
from pipelines.runtime.resources import (
    NODE_LABEL,
    Demand,
    Place,
    ShortageError,
    free,
    present,
    reserved,
    wait_for,
)
from tsmnet.errors import TsmnetError, first_line

PATIENCE_SECONDS = 3  # for a GPU that is counted as free
FENCE_SECONDS = 30
WHOLE_GPU = Demand(cpus=0, gpus=1)
Trial = Callable[[str], str | None]  # from a device to what is wrong with it, and the fix


class GpuError(TsmnetError):
    """torch cannot compute on a GPU that Ray gave out."""


def wants_gpus(device: Device, otherwise: Demand, timeout: float | None) -> bool:
    """`auto` never asks for new GPU nodes, but takes those that arrive in place of CPU nodes."""
    if device == "auto" and not present("GPU") and not otherwise.room():
        wait_for(otherwise, timeout)
    return device == "gpu" or (device == "auto" and present("GPU") > 0)


def obtain_gpus(device: Device, demand: Demand, timeout: float | None) -> bool:
    """For workers that need every one of their GPUs. False if `auto` must fall back to CPUs."""
    problems = gpu_problems(demand, timeout)
    return _give_up(device, problems[0]) if problems else True


def obtain_any_gpu(device: Device, share: Demand, timeout: float | None) -> bool:
    """For a pool, which needs only one that works, and with `auto` waits for no other job's."""
    is_auto = device == "auto"
    problems: list[str] = []
    with ExitStack() as tried:  # they stay reserved, so that the next is another
        demand, patience = share, PATIENCE_SECONDS if is_auto else timeout
        while not (is_auto or problems) or free("GPU") >= demand.gpus:
            try:
                group = tried.enter_context(reserved(demand, patience))
            except ShortageError:
                if not (is_auto or problems):
                    raise
                break
            if not (found := _problems_in(group, demand)):
                return True
            problems += found
            demand, patience = WHOLE_GPU, PATIENCE_SECONDS
    if problems:
        return _give_up(device, problems[0])
    note("Other jobs hold every GPU, so this runs on CPUs; `--device gpu` would wait for one")
    return False


def _give_up(device: Device, problem: str) -> bool:
    if device != "auto":
        raise GpuError(problem)
    note(f"warning: going on without GPUs, because {problem}")
    return False


def require_gpus(demand: Demand, timeout: float | None) -> None:
    obtain_gpus("gpu", demand, timeout)


def gpu_problems(demand: Demand, timeout: float | None, more: Trial | None = None) -> list[str]:
    """Waits for the workers' GPUs, and runs an operation on each, and then `more`."""
    with reserved(demand, timeout) as group:
        return _problems_in(group, demand, more)


class _Fence:
    def place(self) -> Place:
        return Place.here()


def fence_off(card: Place) -> Any | None:
    """An idle actor that holds the card, so that Ray gives it to no worker. None if it is taken.

    Ray cannot be asked for a certain card, so every free one of the node is taken for a moment.
    """
    fence = ray.remote(num_cpus=0, num_gpus=1, label_selector={NODE_LABEL: card.node})(_Fence)
    cards = WHOLE_GPU.nodes().get(card.node, {}).get("GPU", 0)
    actors = {one.place.remote(): one for one in (fence.remote() for _ in range(int(cards)))}
    unanswered, deadline = [*actors], time.monotonic() + FENCE_SECONDS
    try:
        while unanswered and time.monotonic() < deadline:
            answers, unanswered = ray.wait(unanswered, timeout=1)
            with suppress(ray.exceptions.RayError):
                if answers and ray.get(answers[0]) == card:
                    return actors.pop(answers[0])
    finally:
        for actor in actors.values():
            ray.kill(actor)
    return None


def _problems_in(group: Any, demand: Demand, more: Trial | None = None) -> list[str]:
    # One call a process, whose end gives the GPU's memory back.
    probe = ray.remote(num_cpus=0, num_gpus=demand.gpus, max_calls=1)(_probe)
    places = (PlacementGroupSchedulingStrategy(group, i) for i in range(demand.workers))
    answers = [probe.options(scheduling_strategy=place).remote(more) for place in places]
    return [problem for answer in answers if (problem := _problem_in(answer))]


def _problem_in(answer: Any) -> str | None:
    try:
        problem: str | None = ray.get(answer)
    except ray.exceptions.RayError as error:
        cause = first_line(getattr(error, "cause", None) or error)
        return f"a worker died while it tried its GPU ({cause}); check `nvidia-smi` on the nodes"
    return problem


def _probe(more: Trial | None) -> str | None:
    configure_process()
    from tsmnet.models.devices import gpu_problem

    problem = gpu_problem() or (more("cuda") if more else None)
    return problem and f"{Place.here()} is not usable: {problem}"
