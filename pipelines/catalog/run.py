"""The catalog job: plan, stretch on the pool, and account for every file."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from pipelines import tracking
from pipelines.catalog.plan import DONE, FAILED, LEDGER, SKIPPED, Plan, make_plan
from pipelines.catalog.wanted import Wanted, collector_paused
from pipelines.catalog.worker import CatalogWorker, Group, Job
from pipelines.console import count, duration, note, progress
from pipelines.model_source import PinnedModel
from pipelines.storage import LocalPlace, Place
from pipelines.storage.place import STATE_FOLDER
from pipelines.tables import storable
from pipelines.work.lease import lease
from pipelines.work.ledger import Ledger, Receipt
from pipelines.work.pool import Limits, Lost, Pool, batched
from tsmnet.errors import TsmnetError
from tsmnet.stretch_file import DAMAGED, LIMITED

BATCH_BYTES, BATCH_FILES = 2 << 20, 32
BATCHES_AT_LEAST = 64  # so that a small catalog is still spread over the workers


@dataclass(frozen=True)
class Request:
    source: Place
    destination: Place
    wanted: list[Wanted]
    model: PinnedModel
    format: str | None = None
    overwrite: bool = False
    limits: Limits = field(default_factory=Limits)

    def ledger(self) -> Ledger:
        return Ledger(self.destination / STATE_FOLDER, LEDGER)


@dataclass
class Summary:
    statuses: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    source_seconds: float = 0.0
    up_to_date: int = 0
    run: tracking.Run | None = None


class FilesFailedError(TsmnetError):
    """Everything else was done; `summary` says how much that was."""

    def __init__(self, message: str, summary: Summary) -> None:
        super().__init__(message)
        self.summary = summary


def plan_catalog(request: Request, ledger: Ledger) -> Plan:
    settings = f"{request.model.digest} {request.format}"
    present = request.destination.walk(hidden=True)
    with collector_paused():
        return make_plan(request.wanted, ledger, present, settings, request.overwrite)


def stretch_catalog(request: Request) -> Summary:
    limits = replace(request.limits, use_gpus=request.model.load("cpu").uses_gpu)
    destination, version = request.destination, request.model.version
    tracking.client()
    with lease(destination):
        ledger, scratch = request.ledger(), destination / STATE_FOLDER / "scratch"
        plan = plan_catalog(request, ledger)
        scratch.clear()
        speeds = [f"{speed:g}" for speed in sorted({item.change.speed for item in request.wanted})]
        params = {"source": request.source, "destination": destination, "model": version}
        run = tracking.start_run(
            "stretch", destination.name, params | {"speeds": " ".join(speeds[:50])}
        )
        summary = Summary(Counter({SKIPPED: plan.not_audio}), up_to_date=plan.up_to_date, run=run)
        with tracking.ending(run):
            job = Job(request.model, destination, scratch, ledger.for_workers(), request.format)
            _work(plan, job, limits, ledger, summary)
            ledger.compact()
            scratch.clear()
            figures = {"up_to_date": plan.up_to_date, "audio_hours": summary.source_seconds / 3600}
            run.log_summary({s: summary.statuses[s] for s in (DONE, FAILED, SKIPPED)} | figures)
            if failed := summary.statuses[FAILED]:
                message = (
                    f"{count(failed, 'output')} failed; the causes are above and in {ledger.file}"
                )
                raise FilesFailedError(message, summary)
    return summary


def _work(plan: Plan, job: Job, limits: Limits, ledger: Ledger, summary: Summary) -> None:
    version, tasks = job.model.version, plan.tasks

    def account(receipt: Receipt) -> None:
        ledger.absorb(receipt)
        for row in receipt.rows:
            summary.statuses[row["status"]] += 1
            summary.source_seconds += row.get("source_seconds", 0)
            if row["status"] == FAILED:
                note(f"failed: {row['error']}")
            for text in row.get("notes", ()):
                if text.startswith(DAMAGED):
                    note(f"warning: {row['source']}: {text}")
                else:  # counted by kind; the ledger has each file's figure
                    summary.notes[LIMITED if text.startswith(LIMITED) else text] += 1

    for refused in batched(plan.refused, lambda _: 0, 1, 10_000):
        account(
            ledger.record([task.row(version, FAILED, error=storable(why)) for task, why in refused])
        )
    tasks.sort(key=lambda task: task.wanted.source)
    sizes = {storable(task.wanted.output): task.wanted.size + 1 for task in tasks}
    most = min(BATCH_FILES, 1 + len(tasks) // BATCHES_AT_LEAST)
    batches = batched(_groups(plan), lambda g: g[0].wanted.size * len(g), BATCH_BYTES, most)
    local = (LocalPlace(t.wanted.source) for t in tasks if t.wanted.source.startswith("/"))
    shared = [job.destination, *itertools.islice(local, 1)]
    done = finished = 0
    with (
        Pool(partial(CatalogWorker, job), limits, shared) as pool,
        progress("Stretching", sum(sizes.values())) as report,
    ):
        for outcome in pool.run(batches):
            if isinstance(outcome, Lost):
                error = storable(f"{outcome.item[0].wanted.source}: {outcome.cause}")
                outcome = ledger.record(
                    [task.row(version, FAILED, error=error) for task in outcome.item]
                )
            account(outcome)
            done += sum(sizes[row["output"]] for row in outcome.rows)
            finished += len(outcome.rows)
            audio = duration(summary.source_seconds)
            report(done, f"{finished:,} of {len(tasks):,} files, {audio} of audio")


def _groups(plan: Plan) -> Iterator[Group]:
    return (list(g) for _, g in itertools.groupby(plan.tasks, lambda task: task.wanted.source))
