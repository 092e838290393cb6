"""The full install's executor: Ray actors, as an MLflow run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from pipelines.catalog.executors.base import Executor
from pipelines.catalog.worker import CatalogWorker, Job
from pipelines.environment import Device, cluster_address
from pipelines.storage import StoragePath
from pipelines.tracking import runs
from pipelines.work.batches import BatchPool, Limits
from pipelines.work.pool import Pool, placed


class RayExecutor(Executor):
    @property
    def is_on_this_machine(self) -> bool:
        return not cluster_address()

    def check(self) -> None:
        runs.client()

    def tracked(self, name: str, params: Mapping[str, object]) -> AbstractContextManager[runs.Run]:
        return runs.ending(runs.start_run("stretch", name, params))

    @contextmanager
    def pool(
        self, job: Job, device: Device, limits: Limits, shared: Sequence[StoragePath]
    ) -> Iterator[BatchPool]:
        with (
            placed(limits, device) as limits,
            Pool(partial(CatalogWorker, job, limits.torch_device), limits, shared) as actors,
        ):
            yield actors
