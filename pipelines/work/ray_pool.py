"""Runs batches of items on Ray actors, and outlives the actors' deaths."""

import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Self

import ray

from pipelines.console import note
from pipelines.environment import Device, cluster_address
from pipelines.runtime.cluster import ray_session
from pipelines.runtime.gpus import obtain_gpus, wants_gpus
from pipelines.runtime.resources import NOTE_SECONDS, Demand, wait_for
from pipelines.storage import StoragePath
from pipelines.work.batches import Attempt, Item, Limits, Lost, Result, Worker
from pipelines.work.host import PoolHost
from tsmnet.errors import TsmnetError, first_line
from tsmnet.utils.prefetch import prefetch

FAILED_STARTS = 10
CPU_ACTOR = Demand()
# An actor spends most of its time on its CPU, decoding and encoding, so four share a GPU.
GPU_ACTOR = Demand(gpus=1 / 4)


@contextmanager
def gpus_in_cluster(device: Device, timeout: float | None) -> Iterator[bool]:
    """Whether actors get GPUs. Ray runs for the block."""
    with ray_session():
        yield wants_gpus(device, CPU_ACTOR, timeout) and obtain_gpus(device, GPU_ACTOR, timeout)


@dataclass
class _Call:
    actor: Any
    attempt: Attempt[Any] | None  # None while the actor starts
    sent: float = 0.0


class RayPool(Generic[Item, Result]):
    """Each actor has a worker of its own. `connect` comes before `run`."""

    def __init__(
        self,
        make_worker: Callable[[], Worker[Item, Result]],
        limits: Limits,
        shared: Iterable[StoragePath] = (),
    ) -> None:
        self._make_worker = make_worker
        self._limits = limits
        self._demand = GPU_ACTOR if limits.on_gpus else CPU_ACTOR
        self._shared = shared
        self._session = ExitStack()
        self._idle: list[Any] = []
        self._calls: dict[Any, _Call] = {}
        self._waiting: deque[Attempt[Item]] = deque()
        self._failed_starts = 0
        self._size = 0
        self._sized = -1e9

    def run(self, batches: Iterable[list[Item]]) -> Iterator[Result | Lost[Item]]:
        with closing(prefetch(batches, 2)) as source:
            stalled_since = time.monotonic()
            while True:
                size = self._target_size()
                while len(self._waiting) < max(1, size - self._working()):
                    if (batch := next(source, None)) is None:
                        break
                    self._waiting.append(Attempt(batch))
                    self._dispatch(size)
                self._dispatch(size)
                if self._working():
                    stalled_since = time.monotonic()
                elif not self._waiting:
                    return
                elif time.monotonic() - stalled_since > NOTE_SECONDS:
                    note(f"Waiting for {self._demand}")
                    stalled_since = time.monotonic()
                for finished in ray.wait(list(self._calls), timeout=1)[0]:
                    yield from self._collect(finished)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._session:
            for actor in [*self._idle, *(call.actor for call in self._calls.values())]:
                ray.kill(actor)

    def connect(self) -> None:
        self._paths = self._session.enter_context(ray_session(self._shared))
        demand = self._demand
        wait_for(demand, self._limits.start_timeout)
        self._actor_type = ray.remote(num_cpus=demand.cpus, num_gpus=demand.gpus)(PoolHost)
        self._stored_maker = ray.put(self._make_worker)  # may hold a model: send it once a node

    def _working(self) -> int:
        return sum(call.attempt is not None for call in self._calls.values())

    def _target_size(self) -> int:
        if time.monotonic() - self._sized > 5:
            slots = self._demand.room()
            # Actors that do not fit yet are what tells an autoscaler to add nodes.
            spare = 1 + slots // 4 if cluster_address() else 0
            self._size = max(1, min(slots + spare, self._limits.workers or sys.maxsize))
            self._sized = time.monotonic()
        return self._size

    def _dispatch(self, size: int) -> None:
        while self._idle and self._waiting:
            actor = self._idle.pop()
            attempt = self._waiting.popleft()
            call = _Call(actor, attempt, time.monotonic())
            self._calls[actor.run.remote(attempt.batch, self._limits.item_seconds)] = call
        wanted = min(size, self._working() + len(self._waiting))
        for _ in range(wanted - len(self._calls) - len(self._idle)):
            actor = self._actor_type.remote()
            self._calls[actor.start.remote(self._stored_maker, self._paths)] = _Call(actor, None)

    def _collect(self, finished: Any) -> Iterator[Result | Lost[Item]]:
        call = self._calls.pop(finished)
        try:
            result = ray.get(finished)
        except ray.exceptions.RayError as error:
            ray.kill(call.actor)
            yield from self._recover(call, error)
            return
        self._idle.append(call.actor)
        if isinstance(result, TsmnetError):
            raise result
        if call.attempt is None:
            self._failed_starts = 0
        else:
            yield result

    def _recover(self, call: _Call, error: Exception) -> Iterator[Lost[Item]]:
        raised = getattr(error, "cause", None)
        limit = self._limits.item_seconds
        if call.attempt is None:
            self._failed_starts += 1
            if self._failed_starts >= FAILED_STARTS + self._size:
                raise TsmnetError(f"workers cannot start: {first_line(raised or error)}")
        elif len(call.attempt.batch) == 1 and not raised and time.monotonic() - call.sent >= limit:
            yield Lost.overrun(call.attempt.batch[0], limit)
        else:
            yield from call.attempt.failed(raised, self._waiting)
