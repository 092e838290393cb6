"""The ledger of a catalog: a row for each output, and which of those someone should look at."""

import shlex
from collections.abc import Iterator, Mapping
from enum import StrEnum

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.work.ledger import Ledger
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.stretch.files.outputs import DAMAGED, HAS_GAPS, LIMITED, SILENT

LEDGER = pa.schema(
    {
        "output": pa.string(),
        "source": pa.string(),
        "fingerprint": pa.string(),
        "model_version": pa.string(),
        "speed": pa.float64(),
        "status": pa.string(),
        "error": pa.string(),
        "notes": pa.list_(pa.string()),
        "source_seconds": pa.float64(),
        "output_seconds": pa.float64(),
        "work_seconds": pa.float64(),
        "output_size": pa.int64(),
        "output_stamp": pa.string(),
        "source_digest": pa.string(),  # null in version 1
        "model_digest": pa.string(),  # null from releases before 0.3
        "source_stamp": pa.string(),  # likewise
        # Null from releases before 0.4:
        "output_digest": pa.string(),
        "output_inode_stamp": pa.int64(),
        "source_inode_stamp": pa.int64(),
        "runs_into": pa.string(),  # the name of the next track, if they were stretched as one
        "code_version": pa.string(),
        "code_digest": pa.string(),
        # Only if the source's tempo had to be found:
        "source_bpm": pa.float64(),  # null for a one-shot
        "tempo_from": pa.string(),
        # Only in a labelled data set:
        "rows": pa.int64(),  # that a listing or a shard holds; 0 for other labels
        "bad_rows": pa.int64(),
        "moments": pa.list_(pa.float64()),  # a sound's labelled times, moved
        "index": pa.string(),  # a corpus shard's rows of the manifest, as JSON
    }
)
BAD_ROW = "a bad row was skipped"
TITLES = {
    "damaged": "from a damaged source",
    "limited": "with limited peaks",
    "silent": "with only silence",
    "incomplete": "that lack bad rows",
}
SUBJECTS = {
    "damaged": (DAMAGED, HAS_GAPS),
    "limited": (LIMITED,),
    "silent": (SILENT,),
    "incomplete": (BAD_ROW,),
}


class Status(StrEnum):
    """As the ledger spells it."""

    DONE = "done"
    FAILED = "failed"
    SKIPPED = "skipped"  # not audio
    PUBLISHING = "publishing"  # about to be moved into place


def catalog_ledger(destination: StoragePath) -> Ledger:
    return Ledger(destination / STATE_FOLDER, LEDGER, Format.CATALOG_LEDGER)


def count_remarks(ledger: Ledger) -> dict[str, int]:
    """Of the whole catalog, and not only of its last run."""
    table = ledger.load(["status", "notes"])
    return {kind: len(pc.unique(_noted(table, kind)[0])) for kind in SUBJECTS}


def describe_remarks(counts: Mapping[str, int], destination: str) -> Iterator[tuple[str, str]]:
    for kind, title in TITLES.items():
        if counts.get(kind):
            yield kind, f"{count(counts[kind], 'output')} {title}: {how_to_list(kind, destination)}"


def how_to_list(kind: str, destination: str) -> str:
    return f"tsmnet status {shlex.quote(destination)} --list {kind}"


def list_remarks(ledger: Ledger, kind: str) -> pa.Table:
    """The columns `output`, `source` and `remark`."""
    table = ledger.load(["output", "source", "status", "error", "notes"])
    if kind == "failed":
        table = table.filter(pc.field("status") == Status.FAILED.value)
        remarks = table["error"]
    else:
        rows, remarks = _noted(table, kind)
        table = table.take(rows)
    return table.select(["output", "source"]).append_column("remark", remarks).sort_by("output")


def _noted(table: pa.Table, kind: str) -> tuple[pa.Array, pa.Array]:
    """The row and the text of each note of this kind."""
    notes = table["notes"].combine_chunks()
    rows, texts = pc.list_parent_indices(notes), pc.list_flatten(notes)
    is_done = pc.equal(table["status"].take(rows), Status.DONE.value).combine_chunks()
    is_wanted = pc.and_(is_done, pc.match_substring_regex(texts, f"^({'|'.join(SUBJECTS[kind])})"))
    return rows.filter(is_wanted), texts.filter(is_wanted)
