"""Lets a SQLite store that was moved, with the artifacts beside it, find them again.

MLflow records where artifacts are by absolute paths, and has no call that changes them.
"""

import os
import shutil
import sqlite3
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

from tsmnet.utils.atomic import atomic_path

FOLDER = "artifacts"
OUR_EXPERIMENTS = "tsmnet-"


def fetch_misplaced(database: Path) -> None:
    """With SQLAlchemy 2.0, releases before 0.4 kept it at its path as quoted for a URL."""
    misplaced = Path(quote(str(database)))
    if not database.exists() and os.path.exists(misplaced):
        with atomic_path(database) as partial:
            shutil.copyfile(misplaced, partial)
        misplaced.unlink()


def follow_move(database: Path, other_experiments: Collection[str] = ()) -> None:
    """A store that cannot be written stays as it is."""
    here = database.with_name(FOLDER)
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=30)) as store, store:
        rows = store.execute("SELECT experiment_id, name, artifact_location FROM experiments")
        for number, name, location in rows.fetchall():
            is_ours = name.startswith(OUR_EXPERIMENTS) or name in other_experiments
            if is_ours and (old := _elsewhere(location or "", here)):
                _move_runs(store, number, old, here)
                store.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (here.as_uri(), number),
                )


def _elsewhere(location: str, here: Path) -> Path | None:
    if not (location.startswith("file:") and location.endswith(f"/{FOLDER}")):
        return None
    old = Path(url2pathname(urlsplit(location).path))
    return None if old.resolve() == here.resolve() else old


def _move_runs(store: sqlite3.Connection, experiment: int, old: Path, here: Path) -> None:
    query = "SELECT run_uuid, artifact_uri FROM runs WHERE experiment_id = ?"
    for run, was in store.execute(query, (experiment,)).fetchall():
        if (old / run).exists() and not (here / run).exists():
            continue  # its artifacts did not come along
        now = (here / run / FOLDER).as_uri()
        store.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (now, run))
        store.execute(
            "UPDATE model_versions SET source = replace(source, :was, :now),"
            " storage_location = replace(storage_location, :was, :now) WHERE run_id = :run",
            {"was": was, "now": now, "run": run},
        )
