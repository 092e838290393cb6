"""The pool that every job works on: this process's threads, or Ray where that pays."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, Generic, Protocol, Self

from pipelines.console import count, current_activity, note, progress
from pipelines.environment import (
    Device,
    cluster_address,
    is_light_install,
    is_ray_configured,
)
from pipelines.provenance import Workers, report_workers
from pipelines.storage import StoragePath
from pipelines.work.batches import BatchPool, Item, Limits, Lost, Result, Worker
from pipelines.work.ledger import Ledger, Receipt, Row
from pipelines.work.thread_pool import ThreadPool
from tsmnet.errors import UsageError
from tsmnet.text.secrets import without_secrets

# Ray takes some 7 s to start, and threads lose a tenth or more of their time to Python's lock.
WORTH_RAY_SECONDS = 60


def check_executor(limits: Limits) -> None:
    """Before a job touches its destination."""
    if is_light_install() and limits.executor == "ray":
        raise UsageError("--executor ray needs the full install; the light one works on threads")
    if is_light_install() and cluster_address():
        note("note: RAY_ADDRESS is set, but the light install works on this machine only")


def is_for_ray(limits: Limits, core_seconds: float) -> bool:
    """`core_seconds` is a rough guess of the work, as one core's time."""
    if limits.executor != "auto" or is_light_install():
        return limits.executor == "ray"
    return is_ray_configured() or core_seconds > WORTH_RAY_SECONDS


@contextmanager
def placed(limits: Limits, device: Device, core_seconds: float) -> Iterator[Limits]:
    """The limits, with `executor` and `on_gpus` settled."""
    on_ray = is_for_ray(limits, core_seconds)
    limits = replace(limits, executor="ray" if on_ray else "threads")
    if device == "cpu":
        yield limits
    elif on_ray:
        from pipelines.work.ray_pool import gpus_in_cluster

        with gpus_in_cluster(device, limits.start_timeout) as on_gpus:
            yield replace(limits, on_gpus=on_gpus)
    else:
        from tsmnet.models.devices import choose_device

        chosen = choose_device("cuda" if device == "gpu" else None)
        yield replace(limits, on_gpus=chosen.type == "cuda")


class Pool(Generic[Item, Result]):
    """Calls `make_worker` once in each process, and then the worker with one batch at a time.

    A worker records what is wrong with an item itself; a TsmnetError that it raises ends the
    job. If it dies, overruns or raises anything else, the batch's items are retried one by one.
    On Ray, every node must be able to see the `shared` paths.
    """

    def __init__(
        self,
        make_worker: Callable[[], Worker[Item, Result]],
        limits: Limits,
        shared: Iterable[StoragePath] = (),
    ) -> None:
        self._make_worker = make_worker
        self._limits = limits
        self._shared = shared
        self._core_seconds = 0.0
        self._started: dict[bool, BatchPool] = {}  # by whether it is on Ray
        self._stack = ExitStack()

    def expect(self, core_seconds: float) -> None:
        """For a job that learns pass by pass how much work it has. It may move on to Ray."""
        self._core_seconds += core_seconds

    def run(self, batches: Iterable[list[Item]]) -> Iterator[Result | Lost[Item]]:
        """Results as they come. Only a few batches for each worker are drawn ahead."""
        rest = iter(batches)
        if (first := next(rest, None)) is None:
            return  # without starting anything
        on_ray = is_for_ray(self._limits, self._core_seconds)
        if on_ray not in self._started:
            self._started[on_ray] = self._start_ray() if on_ray else self._start_threads()
        yield from self._started[on_ray].run(chain([first], rest))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        self._stack.__exit__(*ending)  # type: ignore[arg-type]

    def _start_ray(self) -> BatchPool:
        from pipelines.work.ray_pool import RayPool  # a small job need not load Ray

        pool = self._stack.enter_context(RayPool(self._make_worker, self._limits, self._shared))
        pool.connect()
        note(f"Working on Ray, at {without_secrets(cluster_address() or 'this machine')}")
        return pool

    def _start_threads(self) -> BatchPool:
        pool = self._stack.enter_context(ThreadPool(self._make_worker(), self._limits))
        device = "GPU" if self._limits.on_gpus else "CPU"
        report_workers(Workers("threads", pool.size, frozenset([device])))
        note(f"Working on {count(pool.size, 'thread')}")
        return pool


class Tally(Protocol):
    """A job's own account of its work."""

    title: str
    total: float | None  # in the unit of `progress`, if it is known
    failures: int

    def rows_for(self, lost: Lost[Any]) -> list[Row]:
        """What to record for an item that no worker got through."""

    def add(self, receipt: Receipt) -> None: ...

    def progress(self) -> tuple[float, str]:
        """How much is done, and a few words about it."""


def run_and_record(
    pool: BatchPool, batches: Iterable[list[Any]], ledger: Ledger, tally: Tally
) -> None:
    """Workers record their own rows, so only those of lost items are written here."""
    with progress(tally.title, tally.total) as report:
        for outcome in pool.run(batches):
            receipt = (
                ledger.record(tally.rows_for(outcome)) if isinstance(outcome, Lost) else outcome
            )
            ledger.absorb(receipt)
            tally.add(receipt)
            if activity := current_activity():
                activity.failures = tally.failures
            report(*tally.progress())
    ledger.compact()
