"""The catalog job: plan, stretch on the pool, and account for every file."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field

from pipelines.catalog.executors.base import Executor
from pipelines.catalog.executors.threads import ThreadExecutor
from pipelines.catalog.items import CatalogItem, collector_paused
from pipelines.catalog.listing.conflicts import lies_under
from pipelines.catalog.planning.fingerprints import EARLIER_DEFAULTS, JobSettings
from pipelines.catalog.planning.leftovers import review
from pipelines.catalog.planning.plan import Plan, Status, Task, catalog_ledger, make_plan
from pipelines.catalog.tally import StretchTally, Summary
from pipelines.catalog.worker import Group, Job
from pipelines.console import count, note
from pipelines.environment import Device, is_light_install
from pipelines.storage import LocalPath, StoragePath, is_local
from pipelines.storage.base import STATE_FOLDER
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel, device_for
from pipelines.work.batches import Limits, batched
from pipelines.work.compiling import compile_in_advance
from pipelines.work.lease import lease
from pipelines.work.ledger import Ledger
from pipelines.work.runner import run_and_record
from tsmnet.errors import TsmnetError
from tsmnet.stretch.files.naming import WriteOptions

BATCH_BYTES, BATCH_FILES = 2 << 20, 32
BATCHES_AT_LEAST = 64  # so that a small catalog is still spread over the workers
REFUSALS_A_PART = 10_000


@dataclass(frozen=True)
class Request:
    source: StoragePath
    destination: StoragePath
    items: list[CatalogItem]
    model: PinnedModel
    _: KW_ONLY
    keeps_earlier_defaults: bool = False  # no model was named, so an upgrade must redo nothing
    options: WriteOptions = field(default_factory=WriteOptions)
    device: Device = "auto"
    limits: Limits = field(default_factory=Limits)

    def ledger(self) -> Ledger:
        return catalog_ledger(self.destination)


class FilesFailedError(TsmnetError):
    """Everything else was done; `summary` says how much that was."""

    def __init__(self, message: str, summary: Summary) -> None:
        super().__init__(message)
        self.summary = summary


def plan_catalog(request: Request, ledger: Ledger) -> Plan:
    settings = JobSettings(request.model.digest, request.options)
    earlier = EARLIER_DEFAULTS if request.keeps_earlier_defaults else ()
    present = request.destination.walk(hidden=True)
    is_in_source = lies_under(request.source, request.destination)
    with collector_paused():
        plan = make_plan(
            request.items,
            ledger,
            present,
            settings,
            is_in_source=is_in_source,
            key=request.destination.name_key(),
            accepted=[JobSettings(digest, request.options) for digest in earlier],
        )
        review(plan, request.items, ledger, request.destination)
    if plan.by_other_models:
        note(
            f"note: keeping {count(plan.by_other_models, 'output')} of an earlier default model;"
            f" --model {request.model.version} redoes them with today's"
        )
    return plan


def stretch_catalog(request: Request) -> Summary:
    model = request.model.load("cpu")
    device = device_for([model], request.device)
    destination = request.destination
    version = request.model.version
    executor = choose_executor()
    executor.check()
    with lease(destination):
        ledger = request.ledger()
        scratch = destination / STATE_FOLDER / "scratch"
        plan = plan_catalog(request, ledger)
        scratch.clear()
        if plan.moved:
            ledger.amend("source", plan.moved)
        speeds = [f"{speed:g}" for speed in sorted({item.spec.speed for item in request.items})]
        params = {"source": request.source, "destination": destination, "model": version}
        params["speeds"] = " ".join(speeds[:50])
        with executor.tracked(destination.name, params) as run:
            summary = Summary(
                Counter({Status.SKIPPED: plan.not_audio}),
                up_to_date=plan.up_to_date,
                tracked_as=str(run) if run else None,
            )
            if plan.tasks and executor.is_on_this_machine:
                compile_in_advance(model)
            job = Job(request.model, destination, scratch, ledger.for_workers())
            _work(executor, plan, job, device, request.limits, ledger, summary)
            scratch.clear()
            figures = {"up_to_date": plan.up_to_date, "audio_hours": summary.source_seconds / 3600}
            outcomes = (Status.DONE, Status.FAILED, Status.SKIPPED)
            if run:
                run.log_summary({s.value: summary.statuses[s] for s in outcomes} | figures)
            if failed := summary.statuses[Status.FAILED]:
                where = "above" if plan.contested else f"above and in {ledger.file}"
                message = f"{count(failed, 'output')} failed; the causes are {where}"
                raise FilesFailedError(message, summary)
    return summary


def choose_executor() -> Executor:
    if is_light_install():
        return ThreadExecutor()
    from pipelines.catalog.executors.cluster import RayExecutor  # a dry run need not load Ray

    return RayExecutor()


def _work(
    executor: Executor,
    plan: Plan,
    job: Job,
    device: Device,
    limits: Limits,
    ledger: Ledger,
    summary: Summary,
) -> None:
    version = job.model.version
    tasks = plan.tasks
    tally = StretchTally(plan, version, summary)
    tally.announce(job.destination)
    for refused in batched(plan.refused, lambda _: 0, 1, REFUSALS_A_PART):
        rows = [task.row(version, Status.FAILED, error=storable(why)) for task, why in refused]
        receipt = ledger.record(rows)
        ledger.absorb(receipt)
        tally.add(receipt)
    tasks.sort(key=_group_of)
    most = min(BATCH_FILES, 1 + len(tasks) // BATCHES_AT_LEAST)
    batches = batched(_groups(plan), lambda g: sum(t.item.size for t in g), BATCH_BYTES, most)
    local = (LocalPath(t.item.source) for t in tasks if is_local(t.item.source))
    shared = [job.destination, *itertools.islice(local, 1)]
    with executor.pool(job, device if tasks else "cpu", limits, shared) as pool:
        run_and_record(pool, batches, ledger, tally)
    tally.note_joins()


def _groups(plan: Plan) -> Iterator[Group]:
    return (list(group) for _, group in itertools.groupby(plan.tasks, _group_of))


def _group_of(task: Task) -> str:
    """An album goes to one worker, as do the outputs of one source."""
    place = task.item.place
    return f"album {place.tracks[0].output}" if place else task.item.source
