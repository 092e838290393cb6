"""What a catalog job needs of the place where it runs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from pipelines.catalog.worker import Job
from pipelines.environment import Device
from pipelines.storage import StoragePath
from pipelines.work.batches import BatchPool, Limits

if TYPE_CHECKING:
    from pipelines.tracking.runs import Run


class Executor(ABC):
    @property
    @abstractmethod
    def is_on_this_machine(self) -> bool:
        """Then its workers can use the loops that the driver has compiled."""

    @abstractmethod
    def check(self) -> None:
        """Before DEST is touched: fail, or warn, if the environment does not suit."""

    @abstractmethod
    def tracked(
        self, name: str, params: Mapping[str, object]
    ) -> AbstractContextManager["Run | None"]:
        """The job's MLflow run, if it has one."""

    @abstractmethod
    def pool(
        self, job: Job, device: Device, limits: Limits, shared: Sequence[StoragePath]
    ) -> AbstractContextManager[BatchPool]:
        """`shared` are paths that every worker must be able to see."""
