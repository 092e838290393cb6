"""The catalog job: plan, stretch on the pool, and account for every file."""

import itertools
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem, collector_paused
from pipelines.catalog.joins import MOST_TRACKS, Joins, neighbourhoods, recorded_joins, with_found
from pipelines.catalog.labelled.finding import DataSet
from pipelines.catalog.labelled.indexes import IndexWriter
from pipelines.catalog.listing.albums import in_runs
from pipelines.catalog.listing.conflicts import lies_under
from pipelines.catalog.listing.sidecars import earlier_sidecars
from pipelines.catalog.planning.fingerprints import EARLIER_DEFAULTS, JobSettings
from pipelines.catalog.planning.leftovers import forget_vanished_failures, review
from pipelines.catalog.planning.plan import Plan, Task, make_plan
from pipelines.catalog.records import Status, catalog_ledger, count_remarks
from pipelines.catalog.tally import MOST_NAMED, StretchTally, Summary
from pipelines.catalog.worker import CatalogWorker, Job
from pipelines.console import count, note, progress
from pipelines.data.snapshots import read_pins
from pipelines.environment import Device, cluster_address, is_light_install
from pipelines.storage import LocalPath, StoragePath, is_local
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel, device_for
from pipelines.work.batches import BatchPool, Limits, Lost, batched
from pipelines.work.compiling import compile_in_advance
from pipelines.work.lease import lease
from pipelines.work.ledger import Ledger
from pipelines.work.outcome import ItemsFailedError, recording_outcome
from pipelines.work.pool import Pool, check_executor, placed, run_and_record
from tsmnet.errors import UsageError
from tsmnet.models.base import StretchModel
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.stretch.files.outputs import WriteOptions

if TYPE_CHECKING:
    from pipelines.tracking.runs import Run

BATCH_BYTES, BATCH_FILES = 2 << 20, 32
BATCHES_AT_LEAST = 64  # so that a small catalog is still spread over the workers
REFUSALS_A_PART = 10_000
# Roughly what a core gets through: the hybrid takes 0.5 MB of MP3 a second, and 5 MB of WAV.
BYTES_A_SECOND, FILES_A_SECOND = 2e6, 100
NETWORK_COST = 7  # of the paper's, against the hybrid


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
    max_reject_share: float = 0
    data_set: DataSet | None = None  # if labels go along

    def ledger(self) -> Ledger:
        return catalog_ledger(self.destination)


class FilesFailedError(ItemsFailedError):
    """Everything else was done; `summary` says how much that was."""

    def __init__(self, message: str, summary: Summary) -> None:
        super().__init__(message)
        self.summary = summary


def plan_catalog(request: Request, ledger: Ledger) -> Plan:
    """With the joins that the ledger knows. A run listens for others before it stretches."""
    if not request.data_set:
        _refuse_to_leave_labels(request, ledger)
    plan = _planned(request, ledger, _known_joins(request, ledger))
    _spare_readers(plan, request)
    if plan.by_other_models:
        note(
            f"note: keeping {count(plan.by_other_models, 'output')} of an earlier default model;"
            f" --model {request.model.version} redoes them with today's"
        )
    if plan.unproven:
        more = f" and {more:,} more" if (more := len(plan.unproven[MOST_NAMED:])) else ""
        note(
            f"note: keeping {count(len(plan.unproven), 'output')} that may have been copied or"
            " edited, for which an earlier release recorded no digest; delete one to have it"
            f" redone: {', '.join(plan.unproven[:MOST_NAMED])}{more}"
        )
    return plan


def _refuse_to_leave_labels(request: Request, ledger: Ledger) -> None:
    rows = ledger.load(["output", "rows"]).filter(pc.field("rows").is_valid())
    if any((request.destination / name.as_py()).stat() for name in rows["output"]):
        raise UsageError(
            f"{request.destination} holds labels, which would no longer fit their audio; add"
            " --labels, or choose another DEST"
        )


def _spare_readers(plan: Plan, request: Request) -> None:
    """A corpus that this job wrote may be in training."""
    if request.data_set and any(task.replaces for task in plan.tasks):
        for pin in read_pins(request.destination):
            raise UsageError(
                f"{pin.holder} reads the corpus at {request.destination}; choose another DEST, or"
                f" delete {pin.file} if that job is over"
            )


def _known_joins(request: Request, ledger: Ledger) -> dict[str, str]:
    return recorded_joins(ledger) if request.options.gapless is None else {}


def _planned(request: Request, ledger: Ledger, joins: dict[str, str]) -> Plan:
    settings = JobSettings(request.model.digest, request.options)
    earlier = EARLIER_DEFAULTS if request.keeps_earlier_defaults else ()
    is_in_source = lies_under(request.source, request.destination)
    with collector_paused():
        items = in_runs(request.items, joins)
        if not request.options.sidecars and (sidecars := earlier_sidecars(items, ledger)):
            items = items + sidecars
        plan = make_plan(
            items,
            ledger,
            request.destination,
            settings,
            is_in_source=is_in_source,
            accepted=[JobSettings(digest, request.options) for digest in earlier],
        )
        review(plan, items, ledger, request.destination)
    return plan


def _with_joins(plan: Plan, request: Request, ledger: Ledger, pool: BatchPool) -> Plan:
    """The plan again, if the tracks around those that are to be stretched join in other ways."""
    pending = (task.item for task in plan.tasks if request.options.gapless is None)
    if not (near := [*neighbourhoods(request.items, pending)]):
        return plan
    found = list[Joins]()
    with progress("Finding tracks that run on", len(near)) as report:
        most = min(BATCH_FILES, 1 + len(near) // BATCHES_AT_LEAST)
        for outcome in pool.run(batched(near, lambda one: len(one.sources), MOST_TRACKS, most)):
            found += [] if isinstance(outcome, Lost) else outcome  # its stretch will say why
            report(len(found), "")
    known = _known_joins(request, ledger)
    if (joins := with_found(known, found, request.items)) == known:
        return plan
    if fresh := sum(len(one.pairs) for one in found):
        note(f"note: tracks run on at {count(fresh, 'join')}, and are stretched as one sound there")
    return _planned(request, ledger, joins)


def stretch_catalog(request: Request) -> Summary:
    model = request.model.load("cpu")
    device = device_for([model], request.device)
    destination = request.destination
    version = request.model.version
    check_executor(request.limits)
    _check_tracking()
    with lease(destination):
        ledger = request.ledger()
        scratch = destination / STATE_FOLDER / "scratch"
        plan = plan_catalog(request, ledger)
        scratch.clear()
        ledger.amend(plan.amendments)
        speeds = [f"{speed:g}" for speed in sorted({item.spec.speed for item in request.items})]
        params = {"source": request.source, "destination": destination, "model": version}
        params["speeds"] = " ".join(speeds[:50])
        with (
            _tracked(destination, params) as run,
            recording_outcome(destination, run.id if run else None) as outcome,
        ):
            summary = Summary(tracked_as=str(run) if run else None)
            job = Job(request.model, destination, scratch, ledger.for_workers())
            work = _core_seconds(plan.tasks, model)
            with placed(request.limits, device if plan.tasks else "cpu", work) as limits:
                if plan.tasks and not (limits.executor == "ray" and cluster_address()):
                    compile_in_advance(model)
                local = (LocalPath(t.item.source) for t in plan.tasks if is_local(t.item.source))
                shared = [destination, *itertools.islice(local, 1)]
                with Pool(partial(CatalogWorker, job, limits.torch_device), limits, shared) as pool:
                    plan = _with_joins(plan, request, ledger, pool)
                    _work(plan, job, pool, ledger, summary, request.data_set)
            scratch.clear()
            forget_vanished_failures(request.items, ledger)
            summary.remarks = count_remarks(ledger)
            figures = summary.remarks | {
                "up_to_date": plan.up_to_date,
                "audio_hours": summary.source_seconds / 3600,
            }
            outcomes = (Status.DONE, Status.FAILED, Status.SKIPPED)
            if run:
                run.log_summary({s.value: summary.statuses[s] for s in outcomes} | figures)
            written, failed = summary.statuses[Status.DONE], summary.statuses[Status.FAILED]
            outcome |= {"written": written, "up_to_date": plan.up_to_date, "rejected": failed}
            wanted, noun = written + plan.up_to_date + failed, "output"
            if request.data_set:
                rows, bad_rows = _count_rows(request, ledger)
                wanted, failed = max(wanted, rows + failed + bad_rows), failed + bad_rows
                noun = "item" if bad_rows else noun
            if failed and failed / wanted > request.max_reject_share:
                where = "above" if plan.contested else f"above and in {ledger.file}"
                excess = f" of {wanted:,}, more than --max-rejects allows" * bool(
                    request.max_reject_share
                )
                message = f"{count(failed, noun)} failed{excess}; the causes are {where}"
                raise FilesFailedError(message, summary)
    return summary


def _count_rows(request: Request, ledger: Ledger) -> tuple[int, int]:
    """The good and the bad, also in outputs that were up to date."""
    wanted = [storable(item.output) for item in request.items if item.labels and item.labels.specs]
    table = ledger.load(["output", "rows", "bad_rows"]).filter(
        pc.field("output").isin(wanted or [""])
    )
    good, bad = (pc.sum(table[column]).as_py() or 0 for column in ("rows", "bad_rows"))
    return good // len(request.data_set.specs if request.data_set else [0]), bad


def _tracked(
    destination: StoragePath, params: Mapping[str, object]
) -> AbstractContextManager["Run | None"]:
    """The job's MLflow run. The light install has none."""
    if is_light_install():
        return nullcontext()
    from pipelines.tracking import runs

    return runs.ending(runs.start_run("stretch", destination.name, params, destination))


def _check_tracking() -> None:
    if not is_light_install():
        from pipelines.tracking import runs  # a dry run need not load MLflow

        runs.client()


def _core_seconds(tasks: list[Task], model: StretchModel) -> float:
    size = sum(task.item.size for task in tasks if not task.item.is_sidecar)
    cost = NETWORK_COST if model.uses_gpu else 1
    return cost * size / BYTES_A_SECOND + len(tasks) / FILES_A_SECOND


def _work(
    plan: Plan,
    job: Job,
    pool: BatchPool,
    ledger: Ledger,
    summary: Summary,
    data_set: DataSet | None,
) -> None:
    version = job.model.version
    tasks = plan.tasks
    summary.statuses[Status.SKIPPED], summary.up_to_date = plan.not_audio, plan.up_to_date
    tally = StretchTally(plan, version, summary)
    tally.announce(job.destination)
    for refused in batched(plan.refused, lambda _: 0, 1, REFUSALS_A_PART):
        rows = [task.row(version, Status.FAILED, error=storable(why)) for task, why in refused]
        receipt = ledger.record(rows)
        ledger.absorb(receipt)
        tally.add(receipt)
    indexes = [task for task in tasks if task.item.is_index]
    # An earlier one would be untrue from the first new output on.
    job.destination.delete(task.item.output for task in indexes if task.replaces)
    tasks = sorted((task for task in tasks if not task.item.is_index), key=_group_of)
    most = min(BATCH_FILES, 1 + len(tasks) // BATCHES_AT_LEAST)
    groups = (list(group) for _, group in itertools.groupby(tasks, _group_of))
    batches = batched(groups, lambda g: sum(t.item.size for t in g), BATCH_BYTES, most)
    run_and_record(pool, batches, ledger, tally)
    if data_set and indexes:
        writer = CatalogWorker(job, "cpu", IndexWriter(data_set, job.destination, ledger))
        for task in indexes:
            # One that lacks a failed output must be written again by the next run.
            if summary.statuses[Status.FAILED] and (labels := task.item.labels):
                task = task._replace(item=task.item._replace(labels=labels._replace(digest="")))
            tally.add(writer.work([[task]]))
        ledger.compact()


def _group_of(task: Task) -> str:
    """An album goes to one worker, as do the outputs of one source."""
    place = task.item.place
    return f"album {place.tracks[0].output}" if place else task.item.source
