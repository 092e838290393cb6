"""What a pool is given and gives back, whether it runs on Ray or on threads."""

import errno
import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from pipelines.environment import Executor
from pipelines.storage import StorageError
from tsmnet.errors import TsmnetError, first_line

Item = TypeVar("Item")
Result = TypeVar("Result")
Worker = Callable[[Iterable[Item]], Result]
TRIES_ALONE = 3  # an innocent item can meet a dying node, even twice


@dataclass(frozen=True)
class Limits:
    workers: int | None = None  # None takes every core, or the whole cluster
    item_seconds: float = 3600
    start_timeout: float | None = None  # seconds to wait for the first worker's resources
    executor: Executor = "auto"
    on_gpus: bool = False

    @property
    def torch_device(self) -> str:
        """Never left to torch: an actor without a GPU still sees those of its node."""
        return "cuda" if self.on_gpus else "cpu"


@dataclass(frozen=True)
class Lost(Generic[Item]):
    """An item that no worker could get through."""

    item: Item
    timed_out: bool
    cause: str

    @classmethod
    def overrun(cls, item: Item, seconds: float) -> "Lost[Item]":
        return cls(item, True, f"not done within the time limit of {seconds:g} s")


@dataclass(frozen=True)
class Attempt(Generic[Item]):
    batch: list[Item]
    failures: int = 0  # that its one item has had alone

    def failed(self, raised: Exception | None, again: deque["Attempt[Item]"]) -> list[Lost[Item]]:
        """Adds what is worth another try to `again`. A worker that died has `raised` nothing."""
        if len(self.batch) > 1:
            again.extend(Attempt([item]) for item in self.batch)
        elif self.failures + 1 < TRIES_ALONE:
            again.append(Attempt(self.batch, self.failures + 1))
        else:
            cause = (
                f"{type(raised).__name__}: {first_line(raised)}" if raised else "its worker died"
            )
            return [Lost(self.batch[0], False, f"{cause}, in each of {TRIES_ALONE} tries")]
        return []


def job_ending(error: Exception) -> TsmnetError | None:
    """What to end the job with, if a worker's error is no fault of its items."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return StorageError(f"the disk is full on {socket.gethostname()}: {error.strerror}")
    return error if isinstance(error, TsmnetError) else None


def batched(
    items: Iterable[Item], weight: Callable[[Item], float], max_weight: float, max_items: int
) -> Iterator[list[Item]]:
    """Batches that hide the cost of a call, yet lose little when they are interrupted."""
    batch: list[Item] = []
    total = 0.0
    for item in items:
        batch.append(item)
        total += weight(item)
        if total >= max_weight or len(batch) >= max_items:
            yield batch
            batch = []
            total = 0.0
    if batch:
        yield batch


class BatchPool(Protocol):
    def run(self, batches: Iterable[list[Any]]) -> Iterator[Any]:
        """Each batch's result as it comes, or a `Lost` for each item that has none."""
