"""Where a catalog runs in the full install: on Ray, as an MLflow run. `in_process` is its twin."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

from pipelines.catalog.worker import CatalogWorker, Job
from pipelines.environment import Device
from pipelines.storage import StoragePath
from pipelines.tracking import runs
from pipelines.work.batches import BatchPool, Limits
from pipelines.work.pool import Pool, placed


def check() -> None:
    runs.client()


def tracked(name: str, params: Mapping[str, object]) -> AbstractContextManager[runs.Run]:
    return runs.ending(runs.start_run("stretch", name, params))


@contextmanager
def pool(
    job: Job, device: Device, limits: Limits, shared: Sequence[StoragePath]
) -> Iterator[BatchPool]:
    with (
        placed(limits, device) as limits,
        Pool(partial(CatalogWorker, job, limits.torch_device), limits, shared) as actors,
    ):
        yield actors
