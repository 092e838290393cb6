"""The evaluate job: plan the trials, run them on the pool, and write the report."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from pipelines import tracking
from pipelines.console import note, progress
from pipelines.evaluate.clips import Clip
from pipelines.evaluate.report import write_report
from pipelines.evaluate.results import SUMMARY_FILE, Results
from pipelines.evaluate.systems import System
from pipelines.evaluate.worker import (
    AUDIO_FOLDER,
    LEDGER,
    PICTURE_FOLDER,
    EvaluationWorker,
    Task,
    Trial,
)
from pipelines.storage import Place
from pipelines.storage.place import STATE_FOLDER
from pipelines.tables import read_document, write_document
from pipelines.work.lease import lease
from pipelines.work.ledger import Ledger, Row, fingerprint
from pipelines.work.pool import Limits, Lost, Pool
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.quality.measures import MEASURES
from tsmnet.quality.sweep import FREQUENCIES

MEASURES_VERSION = 1  # raise it when a measure changes, so that old rows are not reused


@dataclass(frozen=True)
class Request:
    source: Place
    out: Place
    clips: list[Clip]
    systems: list[System]
    speeds: list[float]
    seconds: float = 10
    limits: Limits = field(default_factory=Limits)


def evaluate(request: Request) -> tuple[Results, tracking.Run]:
    out, names = request.out, [system.name for system in request.systems]
    if not (out / STATE_FOLDER / "salt.json").stat() and (out.stat() or any(out.walk())):
        raise UsageError(f"{out} already has other content; choose another --out")
    uses_gpu = [system.model.load("cpu").uses_gpu for system in request.systems if system.model]
    tracking.client()
    with lease(out):
        ledger, salt = Ledger(out / STATE_FOLDER, LEDGER), _salt(out)
        tasks = list(_tasks(request, salt))
        params = {"clips": request.source, "report": out, "models": names, "speeds": request.speeds}
        with tracking.ending(tracking.start_run("evaluate", out.name, params)) as run:
            out.delete([SUMMARY_FILE])
            _work(request, tasks, ledger, replace(request.limits, use_gpus=any(uses_gpu)))
            facts = {
                "models": {system.name: system.identity for system in request.systems},
                "speeds": request.speeds,
                "seconds": request.seconds,
                "test": fingerprint(salt),
                "mlflow_run": run.id,
            }
            ledger.compact()
            results = _collect(tasks, {row["id"]: row for row in ledger.load().to_pylist()}, facts)
            if all(row["error"] for row in results.rows):
                raise TsmnetError(f"nothing could be measured: {results.rows[0]['error']}")
            results.write_tables(out)
            write_report(results, out)
            _delete_unused_media(out, tasks)
            results.mark_finished(out)
            _log(results, run)
    return results, run


def _salt(out: Place) -> str:
    file = out / STATE_FOLDER / "salt.json"
    if (stored := read_document(file)) is None:
        write_document(file, stored := {"salt": secrets.token_hex(16)})
    return str(stored["salt"])


def _tasks(request: Request, salt: str) -> Iterator[Task]:
    for clip in [*request.clips, None]:
        base = (salt, MEASURES_VERSION, request.seconds, clip and (clip.name, clip.stamp))
        trials = [Trial(fingerprint(base), None, 1.0)] if clip else []
        for system in request.systems:
            for speed in request.speeds if clip or system.outputs is None else ():
                stamp = (found := clip and system.output(clip.name, speed)) and found[1]
                name = fingerprint(base, system.name, system.identity, speed, stamp)
                trials.append(Trial(name, system.name, speed))
        # The sweep is as long as many clips, so it is shared out.
        yield from [Task(clip, trials)] if clip else (Task(None, [trial]) for trial in trials)


def _work(request: Request, tasks: list[Task], ledger: Ledger, limits: Limits) -> None:
    stored = {entry.name.removesuffix(".flac") for entry in (request.out / AUDIO_FOLDER).walk()}
    rows = ledger.load().to_pylist()
    done = {row["id"] for row in rows if not row["error"] and (row["sweep"] or row["id"] in stored)}
    left = [replace(task, trials=[t for t in task.trials if t.id not in done]) for task in tasks]
    left = [task for task in left if task.trials]
    make_worker = partial(
        EvaluationWorker, request.systems, request.seconds, request.out, ledger.for_workers()
    )
    total, finished = sum(len(task.trials) for task in left), 0
    with (
        Pool(make_worker, limits, [request.out, request.source]) as pool,
        progress("Evaluating", total) as report,
    ):
        for outcome in pool.run([task] for task in left):
            if isinstance(outcome, Lost):
                error = (
                    f"{outcome.item.clip.name if outcome.item.clip else 'sweep'}: {outcome.cause}"
                )
                outcome = ledger.record([{"id": t.id, "error": error} for t in outcome.item.trials])
            ledger.absorb(outcome)
            for error in dict.fromkeys(row["error"] for row in outcome.rows if row.get("error")):
                note(f"failed: {error}")
            finished += len(outcome.rows)
            report(finished, f"{finished:,} of {total:,} trials")


def _collect(tasks: list[Task], found: dict[str, Row], facts: Row) -> Results:
    rows, sweep = [], []
    for task in tasks:
        for trial in task.trials:
            row, which = found[trial.id], {"model": trial.system, "speed": trial.speed}
            if task.clip is None:
                errors = zip(FREQUENCIES, row["sweep"] or (), strict=False)
                sweep += [which | {"hertz": hertz, "cents": cents} for hertz, cents in errors]
            elif trial.system:
                clip = {
                    "clip": task.clip.name,
                    "dataset": task.clip.dataset,
                    "original_id": task.trials[0].id,
                }
                rows.append({key: row[key] for key in ("id", "error", *MEASURES)} | which | clip)
    return Results(facts, rows, sweep)


def _delete_unused_media(out: Place, tasks: list[Task]) -> None:
    used = {trial.id for task in tasks for trial in task.trials}
    for folder in (out / AUDIO_FOLDER, out / PICTURE_FOLDER):
        folder.delete(
            [e.name for e in folder.walk(hidden=True) if e.name.partition(".")[0] not in used]
        )


def _log(results: Results, run: tracking.Run) -> None:
    """By number, because MLflow allows few characters in a metric's name."""
    metrics, params = dict[str, float](), dict[str, object]()
    for number, (model, identity) in enumerate(results.facts["models"].items(), 1):
        params |= {f"model_{number}": model, f"model_{number}.identity": identity}
        means = {name: results.mean(model, name) for name in MEASURES}
        metrics |= {f"model_{number}/{name}": m.mean for name, m in means.items() if m.count}
    run.log_summary(metrics, params)
