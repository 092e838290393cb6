"""Asks the cluster for CPUs and GPUs, waits for them, and says where a worker got them."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.util.placement_group import placement_group, remove_placement_group

from pipelines.console import count, duration, note
from pipelines.environment import cluster_address
from tsmnet.errors import TsmnetError, UsageError

FIRST_NOTE_SECONDS = 3
NOTE_SECONDS = 30
NODE_LABEL = "ray.io/node-id"
GPU_LABEL = "tsmnet/gpu"  # "true" on a group of nodes, so that no autoscaler adds one for CPU work


class ShortageError(TsmnetError):
    """What was asked for did not come in time."""


@dataclass(frozen=True)
class Demand:
    """Workers of one size, each of which must fit on one node."""

    workers: int = 1
    cpus: float = 1
    gpus: float = 0
    avoids_gpu_nodes: bool = False

    def __str__(self) -> str:
        parts = (f"{need:g} {name}{'s' * (need > 1)}" for name, need in self.per_worker.items())
        each = " each" if self.workers > 1 else ""
        return f"{count(self.workers, 'worker')} with {' and '.join(parts)}{each}"

    @property
    def per_worker(self) -> dict[str, float]:
        return {name: need for name, need in (("CPU", self.cpus), ("GPU", self.gpus)) if need}

    def room(self) -> int:
        """How many such workers the present nodes could hold, if they did nothing else."""
        return sum(
            int(min(has.get(name, 0) / need for name, need in self.per_worker.items()))
            for has in self.nodes().values()
        )

    def nodes(self) -> dict[str, dict[str, float]]:
        """The resources of each node that may be given this work, by its id."""
        draining = draining_nodes()
        return {
            node["NodeID"]: node["Resources"]
            for node in ray.nodes()
            if node["Alive"] and node["NodeID"] not in draining
            if not (self.avoids_gpu_nodes and _is_for_gpus(node))
        }

    def label_selector(self) -> dict[str, str]:
        if not self.avoids_gpu_nodes:
            return {}
        known = ",".join(sorted(n["NodeID"] for n in ray.nodes() if n["Alive"] and _is_for_gpus(n)))
        return {GPU_LABEL: "!true"} | ({NODE_LABEL: f"!in({known})"} if known else {})

    def sparing_gpu_nodes(self) -> "Demand":
        """CPU work that holds a GPU node's CPUs locks training out of its GPUs.

        So it goes there only while the other nodes have no room for it, and those have.
        """
        apart, anywhere = (replace(self, avoids_gpu_nodes=choice) for choice in (True, False))
        is_needed = apart.room() < self.workers <= anywhere.room()
        return anywhere if self.gpus or is_needed else apart


def draining_nodes() -> set[str]:
    """Those that have had notice, as a spot instance gets. Ray has no public call for this."""
    return set(ray._private.state.state.get_draining_nodes())


def _is_for_gpus(node: dict[str, Any]) -> bool:
    return bool(node["Resources"].get("GPU")) or node["Labels"].get(GPU_LABEL) == "true"


def present(resource: str) -> int:
    return int(ray.cluster_resources().get(resource, 0))


def free(resource: str) -> float:
    """Ray takes a moment to count what has just been given back."""
    deadline = time.monotonic() + 2
    while (found := float(ray.available_resources().get(resource, 0))) < present(resource):
        if time.monotonic() > deadline:
            break
        time.sleep(0.1)
    return found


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
def requested(demand: Demand) -> Iterator[Any]:
    """A placement group with a bundle for each worker. While it waits, an autoscaler adds nodes."""
    selector = demand.label_selector()
    selectors = [selector] * demand.workers if selector else None
    group = placement_group([demand.per_worker] * demand.workers, bundle_label_selector=selectors)
    try:
        yield group
    finally:
        remove_placement_group(group)


@contextmanager
def reserved(demand: Demand, timeout: float | None) -> Iterator[Any]:
    """The same, once it has its place."""
    refuse_if_impossible(demand)
    with requested(demand) as group:
        started = time.monotonic()
        next_note = FIRST_NOTE_SECONDS
        while not group.wait(1):
            waited = time.monotonic() - started
            if timeout is not None and waited > timeout:
                raise ShortageError(
                    f"gave up after {duration(waited)} of waiting for {_shortage(demand)}. Add"
                    " such nodes or let the autoscaler add them (see `ray status`), ask for less,"
                    " or raise the start timeout"
                )
            if waited > next_note:
                note(f"Waiting for {_shortage(demand)}")
                next_note += NOTE_SECONDS
        yield group


def wait_for(demand: Demand, timeout: float | None) -> None:
    with reserved(demand, timeout):
        pass


def _shortage(demand: Demand) -> str:
    unused = ray.available_resources()
    has = (f"{unused.get(n, 0):g} of {present(n)} {n}s" for n in demand.per_worker)
    return f"{demand}; the cluster has {' and '.join(has)} free"


@dataclass(frozen=True)
class Place:
    node: str  # Ray's id
    host: str
    gpu: str | None

    @classmethod
    def here(cls) -> "Place":
        gpu = next(map(str, ray.get_gpu_ids()), None)
        return cls(ray.get_runtime_context().get_node_id(), socket.gethostname(), gpu)

    def __str__(self) -> str:
        return f"{'' if self.gpu is None else f'GPU {self.gpu} of '}node {self.host}"
