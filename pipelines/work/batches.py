"""What a pool is given and gives back, whether it runs on Ray or on threads."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Worker = Callable[[Iterable[Item]], Result]


@dataclass(frozen=True)
class Limits:
    workers: int | None = None  # None takes the whole cluster
    item_seconds: float = 3600
    start_timeout: float | None = None  # seconds to wait for the first worker's resources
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
