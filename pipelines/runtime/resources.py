"""Asks the cluster for CPUs and GPUs, and waits for them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.placement_group import placement_group, remove_placement_group

from pipelines.console import count, duration, note
from pipelines.environment import cluster_address
from tsmnet.errors import TsmnetError, UsageError

FIRST_NOTE_SECONDS = 3
NOTE_SECONDS = 30


@dataclass(frozen=True)
class Demand:
    """Workers of one size, each of which must fit on one node."""

    workers: int = 1
    cpus: float = 1
    gpus: float = 0

    def __str__(self) -> str:
        parts = (f"{need:g} {name}{'s' * (need > 1)}" for name, need in self.per_worker.items())
        each = " each" if self.workers > 1 else ""
        return f"{count(self.workers, 'worker')} with {' and '.join(parts)}{each}"

    @property
    def per_worker(self) -> dict[str, float]:
        return {name: need for name, need in (("CPU", self.cpus), ("GPU", self.gpus)) if need}

    def room(self) -> int:
        """How many such workers the present nodes could hold, if they did nothing else."""
        nodes = (node["Resources"] for node in ray.nodes() if node["Alive"])
        return sum(
            int(min(node.get(name, 0) / need for name, need in self.per_worker.items()))
            for node in nodes
        )


def present(resource: str) -> int:
    return int(ray.cluster_resources().get(resource, 0))


def refuse_if_impossible(demand: Demand) -> None:
    """Only an embedded Ray cannot grow. An autoscaler never says how far it can."""
    for name, need in reversed(demand.per_worker.items()):  # GPUs first
        if not cluster_address() and demand.workers * need > present(name):
            raise UsageError(
                f"{demand.workers} worker(s) need {demand.workers * need:g} {name}(s), but the"
                f" cluster can have at most {present(name)}; ask for fewer, or join a larger"
                " cluster with RAY_ADDRESS"
            )


@contextmanager
def reserved(demand: Demand, timeout: float | None) -> Iterator[Any]:
    """A placement group with a bundle for each worker. While it waits, an autoscaler adds nodes."""
    refuse_if_impossible(demand)
    group = placement_group([demand.per_worker] * demand.workers)
    try:
        started = time.monotonic()
        next_note = FIRST_NOTE_SECONDS
        while not group.wait(1):
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                raise TsmnetError(
                    f"gave up after {duration(waited)} of waiting for {_shortage(demand)}. Add"
                    " such nodes or let the autoscaler add them (see `ray status`), ask for less,"
                    " or raise the start timeout"
                )
            if waited > next_note:
                note(f"Waiting for {_shortage(demand)}")
                next_note += NOTE_SECONDS
        yield group
    finally:
        remove_placement_group(group)


def wait_for(demand: Demand, timeout: float | None) -> None:
    with reserved(demand, timeout):
        pass


def _shortage(demand: Demand) -> str:
    free = ray.available_resources()
    has = (f"{free.get(n, 0):g} of {present(n)} {n}s" for n in demand.per_worker)
    return f"{demand}; the cluster has {' and '.join(has)} free"
