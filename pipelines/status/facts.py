"""What a destination says of itself. The keys are public: they are what `--json` prints."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow.compute as pc

from pipelines.catalog.records import Status, catalog_ledger, count_remarks, list_remarks
from pipelines.data.corpus import REJECTS_FILE, STATE_FILE
from pipelines.storage import StoragePath, lease_file
from pipelines.storage.run_files import read_run
from pipelines.storage.tables import iterate_rows, read_document, read_table
from pipelines.train.sweep.grid import read_sweep
from pipelines.work.lease import living_holder
from pipelines.work.outcome import read_outcome
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.paths.base import STATE_FOLDER

Facts = dict[str, Any]
FAILURES_SHOWN = 5
REPORT_MARKER = f"{STATE_FOLDER}/salt.json"


def read_status(root: StoragePath) -> Facts:
    root.check()
    # First: a job that ends in between then looks alive, and never as if it had been stopped.
    holder = living_holder(root)
    job = holder and {key: holder.get(key) for key in ("host", "pid", "activity")}
    outcome = read_outcome(root)
    facts = {"mlflow_run": outcome.get("mlflow_run")} | _facts(root, holder, outcome)
    has_failed = outcome.get("has_failed") and facts["state"] != "diverged"
    state = "running" if job else "failed" if has_failed else facts["state"]
    error = None if job else outcome.get("error") or facts.get("error")
    return {
        "path": root.url,
        **facts,
        "state": state,
        "error": error,
        "alive": bool(job),
        "job": job,
    }


def read_list(root: StoragePath, kind: str) -> Iterator[Facts]:
    """The outputs of a catalog that are of this kind."""
    if (found := read_status(root)["kind"]) != "catalog":
        raise UsageError(f"--list is for the DEST of a catalog, and {root} is a {found}")
    return iterate_rows(list_remarks(catalog_ledger(root), kind))


def _facts(root: StoragePath, holder: Facts | None, outcome: Facts) -> Facts:
    if stored := read_run(root):
        from pipelines.status.run_facts import run_facts  # only a run needs torch

        return run_facts(root, stored, holder) | {"registered": outcome.get("registered")}
    if stored := read_sweep(root):
        from pipelines.status.run_facts import sweep_facts

        return sweep_facts(root, stored, read_status)
    if stored := read_document(root / STATE_FILE):
        return _corpus(root, stored)
    if (root / REPORT_MARKER).stat():
        return _report(root)
    if facts := _catalog(root):
        return facts | {key: outcome.get(key) for key in ("written", "up_to_date", "rejected")}
    if holder or outcome or lease_file(root).stat():  # it has written nothing else yet
        return {"kind": "job", "state": "stopped"}
    if not root.is_folder() and not root.stat():
        raise TsmnetError(f"{root}: no such folder")
    raise TsmnetError(f"{root} is not a run, a sweep, a corpus, a report or the DEST of a catalog")


def _report(root: StoragePath) -> Facts:
    from pipelines.evaluate.results import SUMMARY_FILE, Results, judgements
    from tsmnet.quality.measures import MEASURES

    if not (root / SUMMARY_FILE).stat():
        unknown = dict.fromkeys(("verdicts", "means", "trials", "failed"))
        return {"kind": "report", "state": "stopped", **unknown}
    results = Results.read(root)
    means = {
        model: {name: m.mean for name in MEASURES if (m := results.mean(model, name)).count}
        for model in results.models
    }
    return {
        "kind": "report",
        "state": "finished",
        "verdicts": judgements(results),
        "means": means,
        "trials": len(results.rows),
        "failed": sum(bool(row["error"]) for row in results.rows),
    }


def _corpus(root: StoragePath, stored: Facts) -> Facts:
    is_finished = stored["finished"]
    has_rejects = is_finished and (root / REJECTS_FILE).stat()
    reasons = read_table(root / REJECTS_FILE, ["reason"])["reason"] if has_rejects else None
    return {
        "kind": "corpus",
        "state": "finished" if is_finished else "stopped",
        "sample_rate": stored.get("settings", {}).get("sample_rate"),
        "fingerprint": stored.get("fingerprint") if is_finished else None,
        "hours": stored.get("hours") if is_finished else None,
        "rejects": dict(Counter(reasons.to_pylist())) if reasons else {},
        "command": None if is_finished else stored.get("command"),
    }


def _catalog(root: StoragePath) -> Facts | None:
    ledger = catalog_ledger(root)
    table = ledger.load(["status", "error", "source_seconds", "model_version"])
    if not len(table):
        return None
    statuses = {
        row["values"]: row["counts"] for row in pc.value_counts(table["status"]).to_pylist()
    }
    done = table.filter(pc.field("status") == Status.DONE.value)
    failed = table.filter(pc.field("status") == Status.FAILED.value)
    was_cut_short = ledger.has_parts() or lease_file(root).stat()  # both go at a job's end
    return {
        "kind": "catalog",
        "state": "stopped" if was_cut_short else "finished",
        **{s.value: statuses.get(s, 0) for s in (Status.DONE, Status.FAILED, Status.SKIPPED)},
        **count_remarks(ledger),
        "source_hours": (pc.sum(done["source_seconds"]).as_py() or 0) / 3600,
        "models": pc.unique(done["model_version"]).to_pylist(),
        "first_failures": failed["error"].slice(0, FAILURES_SHOWN).to_pylist(),
    }
