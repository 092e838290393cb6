"""The light install's executor: threads of this process, and no MLflow run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from pipelines.catalog.executors.base import Executor
from pipelines.catalog.worker import CatalogWorker, Job
from pipelines.console import note
from pipelines.environment import Device, cluster_address
from pipelines.storage import StoragePath
from pipelines.work.batches import BatchPool, Limits
from pipelines.work.thread_pool import ThreadPool

TORCH_DEVICES = {"auto": None, "cpu": "cpu", "gpu": "cuda"}


class ThreadExecutor(Executor):
    @property
    def is_on_this_machine(self) -> bool:
        return True

    def check(self) -> None:
        if cluster_address():
            note("note: RAY_ADDRESS is set, but the light install works on this machine only")

    def tracked(self, name: str, params: Mapping[str, object]) -> AbstractContextManager[None]:
        return nullcontext()

    @contextmanager
    def pool(
        self, job: Job, device: Device, limits: Limits, shared: Sequence[StoragePath]
    ) -> Iterator[BatchPool]:
        worker = CatalogWorker(job, TORCH_DEVICES[device])
        with ThreadPool(worker, limits.workers) as threads:
            yield threads
