"""What a rerun with other options means for the earlier outputs: why they go, and which stay."""

import posixpath
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.planning.plan import Plan, Task
from pipelines.catalog.records import Status
from pipelines.console import count
from pipelines.storage import StoragePath, path_at
from pipelines.storage.tables import iterate_rows, storable
from pipelines.work.ledger import Ledger, Row
from tsmnet.audio.names import suffix, without_suffix
from tsmnet.errors import TsmnetError
from tsmnet.stretch.files.overwriting import picture_advice, would_lose_picture
from tsmnet.stretch.files.sidecars import TIMED_SUFFIXES
from tsmnet.stretch.options import Wording

COLUMNS = ["output", "source", "status", "speed", "model_digest", "source_stamp", "rows"]


def review(
    plan: Plan, items: Sequence[CatalogItem], ledger: Ledger, destination: StoragePath
) -> None:
    """Fills in the plan's `reasons` and `stale`, and refuses to replace a video by its sound."""
    _spare_videos(plan, destination)
    if not plan.tasks or not len(rows := ledger.load(COLUMNS)):
        return
    wanted = {storable(item.output) for item in items if item.output not in plan.passed_over}
    redone = {storable(task.item.output): task for task in plan.tasks if task.replaces}
    sounds = [task.item for task in plan.tasks if not task.item.is_sidecar]
    sources = {storable(item.source) for item in sounds}
    stems = {without_suffix(storable(item.output)) for item in sounds}
    folders = set(map(posixpath.dirname, stems))
    for row in iterate_rows(rows):
        output = row["output"]
        if task := redone.get(output):
            is_replaced = task.item.output in plan.replaced_sources
            plan.reasons["a changed source" if is_replaced else _reason(task, row)] += 1
        elif output not in wanted and row["status"] == Status.DONE:
            is_sheet = suffix(output) == ".cue" and posixpath.dirname(output) in folders
            is_timed = suffix(output) in TIMED_SUFFIXES and not stems.isdisjoint(_stems(output))
            # Outputs in another folder, such as 0.8x/, stand by themselves.
            is_twin = row["source"] in sources and posixpath.dirname(output) in folders
            has_rows = bool(row["rows"])  # a loader would take such a shard with the rest
            if (is_sheet or is_timed or is_twin or has_rows) and (destination / output).stat():
                plan.stale.append(output)


def forget_vanished_failures(items: Sequence[CatalogItem], ledger: Ledger) -> None:
    """Deleting a bad file mends the catalog. A row that vouches for an earlier output stays."""
    rows = ledger.load(["output", "source", "status", "output_size"])
    rows = rows.filter(
        (pc.field("status") == Status.FAILED.value) & pc.field("output_size").is_null()
    )
    wanted = {storable(item.output) for item in items} if len(rows) else set()
    unwanted = [row for row in iterate_rows(rows) if row["output"] not in wanted]
    ledger.forget([row["output"] for row in unwanted if _is_gone(row["source"])])


def _is_gone(source: str) -> bool:
    with suppress(TsmnetError):  # another SOURCE's, in a bucket that this job may not read
        return not path_at(source).stat()
    return False


def describe_stale(stale: Sequence[str], destination: StoragePath, most: int) -> Iterator[str]:
    if stale:
        yield (
            f"warning: this run leaves {count(len(stale), 'file')} of earlier runs as they are,"
            " under other names or edited since. They may no longer fit:"
        )
    yield from (f"  {destination / name}" for name in sorted(stale)[:most])
    if len(stale) > most:
        yield f"  and {len(stale) - most:,} more, which --dry-run lists before a run"


def _spare_videos(plan: Plan, destination: StoragePath) -> None:
    kept = []
    for task in plan.tasks:
        output, options = task.item.output, task.settings.options
        if (
            task.replaces
            and not options.overwrite
            and would_lose_picture(destination / output, options)
        ):
            plan.contested.append(picture_advice(output, options, Wording.COMMAND))
        else:
            kept.append(task)
    plan.tasks = kept


def _reason(task: Task, row: Row) -> str:
    item = task.item
    if row["status"] != Status.DONE:
        return "an unfinished try"
    if row["source_stamp"] not in (None, item.stamp):
        return "a changed source"
    if row["model_digest"] not in (None, task.settings.model_digest):
        return "another model"
    if row["speed"] != (item.spec.speed if item.spec.is_constant else None):
        return "another speed"
    if item.follows or item.place:
        return "other options or a changed neighbour"
    return "other options" if row["source_stamp"] else "other options or a changed source"


def _stems(name: str) -> Iterator[str]:
    """talk.en and talk, for talk.en.srt."""
    while suffix(name):
        yield (name := without_suffix(name))
