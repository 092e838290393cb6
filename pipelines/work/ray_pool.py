"""Runs batches of items on Ray actors, and outlives the actors' deaths."""

import re
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, Self

import ray

from pipelines.console import note
from pipelines.environment import Device, cluster_address
from pipelines.provenance import Workers, report_workers
from pipelines.runtime.cluster import ray_session
from pipelines.runtime.gauges import Gauges
from pipelines.runtime.gpus import GpuError, fence_off, obtain_any_gpu, wants_gpus
from pipelines.runtime.resources import NOTE_SECONDS, Demand, Place, present, requested, wait_for
from pipelines.storage import StoragePath
from pipelines.work.batches import Attempt, Item, Limits, Lost, Result, Worker
from pipelines.work.host import PoolHost
from tsmnet.errors import DeviceError, TsmnetError, first_line
from tsmnet.utils.threads import prefetch

FAILED_STARTS = 10
RECOUNT_SECONDS = 1
CPU_ACTOR = Demand()
# An actor spends most of its time on its CPU, decoding and encoding, so four share a GPU.
GPU_ACTOR = Demand(gpus=1 / 4)
STRIKES = 3  # a process can spoil its own CUDA context, and the next one then works
CARD_ERROR = re.compile(r"CUDA (driver )?error|cuDNN error|CUBLAS_STATUS|CUDNN_STATUS")


@contextmanager
def gpus_in_cluster(device: Device, timeout: float | None) -> Iterator[bool]:
    """Whether actors get GPUs. Ray runs for the block."""
    with ray_session():
        yield wants_gpus(device, CPU_ACTOR, timeout) and obtain_any_gpu(device, GPU_ACTOR, timeout)


@dataclass(eq=False)
class _Actor:
    handle: Any
    answer: Any  # to the question where it runs
    place: Place | None = None
    attempt: Attempt[Any] | None = None  # None while it starts or is idle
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
        self._request = ExitStack()  # for a node without GPUs, while there is none
        self._idle: list[_Actor] = []
        self._calls: dict[Any, _Actor] = {}
        self._waiting: deque[Attempt[Item]] = deque()
        self._faulty = FaultyGpus()
        self._failed_starts = 0
        self._size = 0
        self._most_actors = 0  # that have worked at once
        self._nodes: set[str] = set()  # that may be given work
        self._selector: dict[str, str] | None = None
        self._next_count = 0.0

    def run(self, batches: Iterable[list[Item]]) -> Iterator[Result | Lost[Item]]:
        with closing(prefetch(batches, 2)) as source:
            stalled_since = time.monotonic()
            while True:
                if time.monotonic() > self._next_count:
                    self._recount()
                while len(self._waiting) < max(1, self._size - self._working()):
                    if (batch := next(source, None)) is None:
                        break
                    self._waiting.append(Attempt(batch))
                    self._dispatch()
                self._dispatch()
                self._gauges.publish()
                if working := self._working():
                    is_first, self._most_actors = (
                        not self._most_actors,
                        max(working, self._most_actors),
                    )
                    if is_first:  # and again at the end, unless the job is killed
                        self._report_workers()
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
        with self._session, self._request:
            self._dismiss(lambda _: True)
            self._faulty.release()
            if self._most_actors > 1:
                self._report_workers()

    def connect(self) -> None:
        self._paths = self._session.enter_context(ray_session(self._shared))
        demand = self._demand
        wait_for(demand.sparing_gpu_nodes(), self._limits.start_timeout)
        self._actor_type = ray.remote(num_cpus=demand.cpus, num_gpus=demand.gpus)(PoolHost)
        self._stored_maker = ray.put(self._make_worker)  # may hold a model: send it once a node
        self._gauges = Gauges()

    def _report_workers(self) -> None:
        kinds = (name for name in ray.cluster_resources() if name.startswith("accelerator_type:"))
        gpus = frozenset(name.partition(":")[2] for name in kinds) or frozenset(["GPU"])
        devices = gpus if self._limits.on_gpus else frozenset(["CPU"])
        job = ray.get_runtime_context().get_job_id()
        report_workers(Workers("ray", self._most_actors, devices, job))

    def _working(self) -> int:
        return sum(actor.attempt is not None for actor in self._calls.values())

    def _recount(self) -> None:
        """Nodes come, go and are drained. An actor on an unwanted one gets no further batch."""
        began = time.monotonic()
        self._demand = demand = self._demand.sparing_gpu_nodes()
        if (selector := demand.label_selector()) != self._selector:
            self._selector = selector
            self._dismiss_starting()  # they have asked for other nodes
            self._request.close()
            if cluster_address() and not (demand.gpus or demand.avoids_gpu_nodes):
                note("Using the CPUs of GPU nodes, until the cluster has others")
                self._request.enter_context(requested(replace(demand, avoids_gpu_nodes=True)))
        self._nodes = set(demand.nodes())
        slots = demand.room()
        # Actors that do not fit yet are what tells an autoscaler to add nodes.
        spare = 1 + slots // 4 if cluster_address() else 0
        self._size = max(1, min(slots + spare, self._limits.workers or sys.maxsize))
        # On a cluster of hundreds of nodes, it must not take the driver's time.
        self._next_count = began + max(RECOUNT_SECONDS, 20 * (time.monotonic() - began))

    def _dispatch(self) -> None:
        for actor in [one for one in self._idle if not self._is_well_placed(one)]:
            self._idle.remove(actor)
            ray.kill(actor.handle)
        while self._idle and self._waiting:
            actor = self._idle.pop()
            actor.attempt, actor.sent = self._waiting.popleft(), time.monotonic()
            call = actor.handle.run.remote(actor.attempt.batch, self._limits.item_seconds)
            self._calls[call] = actor
        wanted = min(self._size, self._working() + len(self._waiting))
        for _ in range(wanted - len(self._calls) - len(self._idle)):
            handle = self._actor_type.options(label_selector=self._selector).remote()
            actor = _Actor(handle, handle.place.remote())
            self._calls[handle.start.remote(self._stored_maker, self._paths)] = actor

    def _is_well_placed(self, actor: _Actor) -> bool:
        return bool(actor.place and actor.place.node in self._nodes)

    def _dismiss(self, is_meant: Callable[[_Actor], bool]) -> None:
        """Their batches are done again, at no cost to the items' tries."""
        for actor in filter(is_meant, [*self._idle, *self._calls.values()]):
            ray.kill(actor.handle)
            self._waiting.extend(filter(None, [actor.attempt]))
        self._idle = [actor for actor in self._idle if not is_meant(actor)]
        self._calls = {call: actor for call, actor in self._calls.items() if not is_meant(actor)}

    def _dismiss_starting(self) -> None:
        self._dismiss(lambda actor: actor.place is None)

    def _collect(self, finished: Any) -> Iterator[Result | Lost[Item]]:
        actor = self._calls.pop(finished)
        attempt, actor.attempt = actor.attempt, None
        result: Any = None
        failure = None
        with suppress(ray.exceptions.RayError):  # it died before it could say
            actor.place = actor.place or ray.get(actor.answer)
        try:
            result = ray.get(finished)
        except ray.exceptions.RayError as error:
            failure = error
        raised = result if isinstance(result, TsmnetError) else getattr(failure, "cause", None)
        card = actor.place if self._limits.on_gpus else None
        if card and (card in self._faulty or (raised and is_of_the_card(raised))):
            ray.kill(actor.handle)
            self._waiting.extend(filter(None, [attempt]))
            self._avoid(card, raised)
        elif failure:
            ray.kill(actor.handle)
            yield from self._recover(actor, attempt, failure)
        else:
            self._idle.append(actor)
            if isinstance(result, TsmnetError):
                raise result
            if attempt:
                yield result
            else:
                self._failed_starts = 0
                if not self._is_well_placed(actor):
                    self._recount()  # its node may be new

    def _avoid(self, card: Place, raised: BaseException | None) -> None:
        if raised:
            self._faulty.blame(card, raised)
        if card in self._faulty:
            self._dismiss(lambda actor: actor.place in (None, card))
            self._faulty.fence_off(card)

    def _recover(
        self, actor: _Actor, attempt: Attempt[Item] | None, error: Exception
    ) -> Iterator[Lost[Item]]:
        raised = getattr(error, "cause", None)
        limit = self._limits.item_seconds
        if getattr(error, "preempted", False):
            self._waiting.extend(filter(None, [attempt]))
        elif attempt is None:
            self._failed_starts += 1
            if self._failed_starts >= FAILED_STARTS + self._size:
                where = f" on {actor.place}" if actor.place else ""
                raise TsmnetError(f"workers cannot start{where}: {first_line(raised or error)}")
        elif len(attempt.batch) == 1 and not raised and time.monotonic() - actor.sent >= limit:
            yield Lost.overrun(attempt.batch[0], limit)
        else:
            yield from attempt.failed(raised, self._waiting)


def is_of_the_card(error: BaseException) -> bool:
    """Too little memory is not: one file may need more than the others."""
    text = str(error)
    is_cuda = bool(CARD_ERROR.search(text)) and not re.search("out of memory|ALLOC_FAILED", text)
    return is_cuda or isinstance(error, DeviceError)


class FaultyGpus:
    def __init__(self) -> None:
        self._strikes = Counter[Place]()
        self._problems: dict[Place, str] = {}
        self._fences: list[Any] = []

    def __contains__(self, card: Place | None) -> bool:
        return card in self._problems

    def blame(self, card: Place, error: BaseException) -> None:
        """A card that fails the trial at an actor's start is faulty at once."""
        self._strikes[card] += STRIKES if isinstance(error, DeviceError) else 1
        if self._strikes[card] < STRIKES or card in self:
            return
        self._problems[card] = problem = f"{card} is not usable ({first_line(error)})"
        alive = {node["NodeID"] for node in ray.nodes() if node["Alive"]}
        if sum(one.node in alive for one in self._problems) >= present("GPU"):
            raise GpuError(f"{problem}, and no other is left; `--device cpu` goes on without")
        note(f"warning: {problem}; the job goes on without it")

    def fence_off(self, card: Place) -> None:
        self._fences += filter(None, [fence_off(card)])

    def release(self) -> None:
        for fence in self._fences:
            ray.kill(fence)
