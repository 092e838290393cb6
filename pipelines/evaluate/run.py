"""The evaluate job: plan the trials, run them on the pool, and write the report."""

import re
import time
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial

from pipelines.console import count, note
from pipelines.data.corpus import STATE_FILE
from pipelines.environment import Device
from pipelines.evaluate.clips import Clip
from pipelines.evaluate.report import write_report
from pipelines.evaluate.results import SUMMARY_FILE, Results
from pipelines.evaluate.systems import System
from pipelines.evaluate.trials import SALT_FILE, Names, trained_on
from pipelines.evaluate.worker import (
    AUDIO_FOLDER,
    LEDGER,
    PICTURE_FOLDER,
    STAGED,
    STAGED_FOLDER,
    EvaluationWorker,
    StagingWorker,
    Task,
    Trial,
)
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_document
from pipelines.tracking import runs
from pipelines.tracking.model_source import device_for
from pipelines.work.batches import Limits, Lost
from pipelines.work.lease import lease
from pipelines.work.ledger import Ledger, Receipt, Row, fingerprint
from pipelines.work.outcome import ItemsFailedError, recording_outcome
from pipelines.work.pool import Pool, placed, run_and_record
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.quality import listener
from tsmnet.quality.measures import COLUMNS, MEASURES, MEASURES_VERSION
from tsmnet.quality.spectra import FREQUENCIES
from tsmnet.utils.atomic import PARTIAL_PREFIX

TRIAL_COST = 0.1  # roughly, in seconds of a core for each second of a clip
MEDIA_NAME = re.compile(rf"([0-9a-f]{{24}})\.(flac|jpg)|{re.escape(PARTIAL_PREFIX)}\w+")


@dataclass(frozen=True)
class Request:
    source: StoragePath
    out: StoragePath
    clips: list[Clip]
    systems: list[System]
    speeds: list[float]
    _: KW_ONLY
    seconds: float = 10
    is_rated: bool = False
    device: Device = "auto"
    limits: Limits = field(default_factory=Limits)
    started: float = field(default_factory=time.time)


def evaluate(request: Request, show: Callable[[Results, runs.Run], None]) -> None:
    """The results are shown even if some trials have failed."""
    out = request.out
    names = [system.name for system in request.systems]
    if not (out / SALT_FILE).stat() and (out.stat() or any(out.walk())):
        raise UsageError(f"{out} already has other content; choose another --out")
    models = {system.name: system.model.load("cpu") for system in request.systems if system.model}
    request = replace(request, device=device_for(models.values(), request.device))
    for_gpus = {name for name, model in models.items() if model.uses_gpu}
    if request.is_rated:
        listener.check_installed()
        note(
            f"--rated downloads the model {listener.MODEL} from Hugging Face, once on each machine"
        )
        listener.listener()  # here, so that a failure is quick and is told once
    runs.client()
    seen = trained_on(request.systems, request.clips)
    with lease(out):
        ledger = Ledger(out / STATE_FOLDER, LEDGER, Format.REPORT)
        naming = Names(out)
        tasks = naming.tasks(request.clips, request.systems, request.speeds, request.seconds)
        params = {"clips": request.source, "report": out, "models": names, "speeds": request.speeds}
        run = runs.start_run("evaluate", out.name, params, out)
        with runs.ending(run), recording_outcome(out, run.id):
            _log_corpus(request, run)
            if was_finished := (out / SUMMARY_FILE).stat():
                note(f"Replacing the report at {out}; trials that it shares with this one are kept")
            out.delete([SUMMARY_FILE])
            has_worked = _work(request, tasks, ledger, for_gpus)
            facts = {
                "models": {system.name: system.identity for system in request.systems},
                "speeds": request.speeds,
                "seconds": request.seconds,
                "test": fingerprint(naming.salt),
                "mlflow_run": run.id,
                "trained_on": seen,
            }
            results = _collect(tasks, {row["id"]: row for row in ledger.load().to_pylist()}, facts)
            if all(row["error"] for row in results.rows):
                raise TsmnetError(f"nothing could be measured: {results.rows[0]['error']}")
            results.write_tables(out)
            write_report(results, out)
            _delete_unused_media(out, tasks)
            if has_worked or not was_finished:
                _hide_order_of_writing(out / AUDIO_FOLDER)
            results.mark_finished(out)
            _log(results, run)
            show(results, run)
            if failed := sum(bool(row["error"]) for row in results.rows):
                trials = f"{failed:,} of {len(results.rows):,} trials"
                raise ItemsFailedError(f"{trials} failed; see the report")


def _log_corpus(request: Request, run: runs.Run) -> None:
    source = request.source
    if request.clips[0].span and (found := read_document(source / STATE_FILE) or {}).get(
        "finished"
    ):
        with runs.explained("log the corpus"):
            run.log_corpus(source.name, source, found["fingerprint"], "evaluation")


def _work(request: Request, tasks: list[Task], ledger: Ledger, for_gpus: set[str]) -> bool:
    """`for_gpus` names the systems that can use one. Returns whether any trial was left."""
    stored = {entry.name.removesuffix(".flac") for entry in (request.out / AUDIO_FOLDER).walk()}
    rows = [row for row in ledger.load().to_pylist() if not _lacks_measures(row, request)]
    whole = (row for row in rows if not row["error"] and (row["sweep"] or row["id"] in stored))
    done = {(row["id"], row["inputs_digest"]) for row in whole}
    left = _only(tasks, lambda t: done.isdisjoint({(t.id, t.inputs_digest), (t.id, None)}))
    on_gpus = _only(left, lambda trial: trial.system in for_gpus)
    work = sum(len(task.trials) for task in left) * request.seconds * TRIAL_COST
    with placed(request.limits, request.device if on_gpus else "cpu", work) as limits:
        if limits.on_gpus:
            staged = _run(request, StagingWorker, on_gpus, ledger, limits).staged
            left = _only(left, lambda trial: trial.system not in for_gpus or trial.id in staged)
            left = [
                replace(task, trials=[replace(t, is_staged=t.id in staged) for t in task.trials])
                for task in left
            ]
            ledger.load()  # so that the measured rows outrank the staged ones
        _run(request, EvaluationWorker, left, ledger, replace(limits, on_gpus=False))
    (request.out / STAGED_FOLDER).clear()
    return bool(left)


def _lacks_measures(row: Row, request: Request) -> bool:
    if row["spectral_db"] is None:  # an original, a sweep or a failure
        return False
    is_unrated = request.is_rated and row["rating_loss"] is None
    return is_unrated or bool(row["measures_version"] != MEASURES_VERSION)


def _only(tasks: list[Task], is_wanted: Callable[[Trial], bool]) -> list[Task]:
    narrowed = (replace(task, trials=list(filter(is_wanted, task.trials))) for task in tasks)
    return [task for task in narrowed if task.trials]


def _run(
    request: Request,
    worker: type[EvaluationWorker],
    tasks: list[Task],
    ledger: Ledger,
    limits: Limits,
) -> "_Trials":
    make_worker = partial(
        worker,
        request.systems,
        request.seconds,
        request.out,
        ledger.for_workers(),
        limits.torch_device,
        is_rated=request.is_rated,
        job_started=request.started,
    )
    title = "Stretching on GPUs" if limits.on_gpus else "Evaluating"
    tally = _Trials(title, sum(len(task.trials) for task in tasks))
    with Pool(make_worker, limits, [request.out, request.source]) as pool:
        run_and_record(pool, ([task] for task in tasks), ledger, tally)
    return tally


@dataclass
class _Trials:
    title: str
    total: float | None
    finished: int = 0
    failures: int = 0
    staged: set[str] = field(default_factory=set)

    def rows_for(self, lost: Lost[Task]) -> list[Row]:
        error = f"{lost.item.clip.name if lost.item.clip else 'sweep'}: {lost.cause}"
        return [{"id": trial.id, "error": error} for trial in lost.item.trials]

    def add(self, receipt: Receipt) -> None:
        self.staged |= {row["id"] for row in receipt.rows if row.get("error") == STAGED}
        for error in dict.fromkeys(row.get("error") for row in receipt.rows):
            if error and error != STAGED:
                note(f"failed: {error}")
        self.failures += sum(row.get("error") not in (None, STAGED) for row in receipt.rows)
        self.finished += len(receipt.rows)

    def progress(self) -> tuple[float, str]:
        return self.finished, f"{self.finished:,} of {self.total:,} trials"


def _collect(tasks: list[Task], found: dict[str, Row], facts: Row) -> Results:
    rows = []
    sweep = []
    used = [found[trial.id] for task in tasks for trial in task.trials]
    latest = max(row["job_started"] or 0 for row in used)
    for task in tasks:
        for trial in task.trials:
            row = found[trial.id]
            if row["job_started"] != latest:  # the machine's pace was another then
                row = row | {"ms_per_second": None}
            which = {"model": trial.system, "speed": trial.speed}
            if task.clip is None:
                errors = zip(FREQUENCIES, row["sweep"] or (), strict=False)
                sweep += [which | {"hertz": hertz, "cents": cents} for hertz, cents in errors]
            elif trial.system:
                clip = {
                    "clip": task.clip.name,
                    "dataset": task.clip.dataset,
                    "original_id": task.trials[0].id,
                }
                rows.append({key: row[key] for key in ("id", "error", *COLUMNS)} | which | clip)
    return Results(facts, rows, sweep)


def _delete_unused_media(out: StoragePath, tasks: list[Task]) -> None:
    used = {trial.id for task in tasks for trial in task.trials}
    unused = set()
    for folder in (out / AUDIO_FOLDER, out / PICTURE_FOLDER):
        ours = filter(
            None, (MEDIA_NAME.fullmatch(entry.name) for entry in folder.walk(hidden=True))
        )
        matches = [match for match in ours if match[1] not in used]
        folder.delete(match[0] for match in matches)
        unused |= {match[1] for match in matches if match[1]}
    if unused:
        note(f"Removed the sound and picture of {count(len(unused), 'trial')} no longer in {out}")


def _hide_order_of_writing(folder: StoragePath) -> None:
    """The systems' files were written in turn, so their times would be the blind test's key."""
    for name in sorted(entry.name for entry in folder.walk() if MEDIA_NAME.fullmatch(entry.name)):
        (folder / name).write((folder / name).read())


def _log(results: Results, run: runs.Run) -> None:
    """By number, because MLflow allows few characters in a metric's name."""
    metrics = dict[str, float]()
    params = dict[str, object]()
    for number, (model, identity) in enumerate(results.facts["models"].items(), 1):
        params |= {f"model_{number}": model, f"model_{number}.identity": identity}
        means = {name: results.mean(model, name) for name in MEASURES}
        metrics |= {f"model_{number}/{name}": m.mean for name, m in means.items() if m.count}
    run.log_summary(metrics, params)
