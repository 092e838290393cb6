"""Writes what a run has made, its corpus and its rejects, in an order that a crash cannot harm."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count
from pipelines.data.corpus import (
    MANIFEST_FILE,
    REJECTS,
    REJECTS_FILE,
    RETIRED,
    STATE_FILE,
    corpus_fingerprint,
    hours_by_split,
    read_rejects,
)
from pipelines.data.snapshots import Pin, add_unrecorded_pins, read_pins
from pipelines.prepare.corpus.changes import Changes
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.request import Request
from pipelines.prepare.source.records import Source, read_sources, write_sources
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import (
    DamagedError,
    MissingError,
    read_table,
    write_document,
    write_table,
)
from pipelines.work.ledger import Row
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import STATE_FOLDER

REMOVALS_FILE = f"{STATE_FOLDER}/removals.parquet"
REMOVALS = pa.schema(
    {
        "time": pa.timestamp("s", "UTC"),
        "location": pa.string(),
        "source": pa.string(),
        "change": pa.string(),
        "split": pa.string(),
        "samples": pa.int64(),
    }
)


@dataclass
class Retired:
    """Shards that are no longer part of the corpus."""

    deleted: int = 0
    kept: int = 0
    kept_bytes: int = 0
    pins: list[Pin] = field(default_factory=list)  # that hold the kept ones


class Commit:
    """A finished corpus stays finished, and open to training, for as long as it only grows."""

    def __init__(self, request: Request, space: Workspace, sources: list[Source]) -> None:
        self._request = request
        self._space = space
        self._sources = sources
        self._root = space.root
        self._is_marked_unfinished = False
        self._facts: dict[str, Any] = {
            "settings": request.settings,
            "shard_megabytes": space.shard_megabytes_after(request),
        }

    def begin_work(self) -> None:
        """A new corpus says whose work lies in it."""
        if not self._space.has_manifest:
            self.mark_unfinished()

    def mark_unfinished(self) -> None:
        """Before the split folders come to hold a recording twice."""
        if self._is_marked_unfinished:
            return
        add_unrecorded_pins(self._root)
        state = {"finished": False, **self._facts, "command": self._request.command}
        if self._space.has_manifest:  # a rerun must see that it has yet to deal them again
            state["shard_megabytes"] = self._space.state.get("shard_megabytes")
        if self._request.overwrite and self._space.has_manifest:
            state["replacing"] = True
        write_document(self._root / STATE_FILE, state, Format.CORPUS)
        self._record_sources()
        self._is_marked_unfinished = True

    def log_removals(self, changes: Changes, locations: dict[int, str]) -> None:
        """`locations` are those of the old manifest's origins."""
        gone = [
            *(("removed", held) for held in changes.removed),
            *(("replaced", was) for was, _ in changes.replaced),
            *(("renamed", was) for was, _ in changes.renamed),
        ]
        if not gone:
            return
        time = datetime.now(UTC).replace(microsecond=0)
        file = self._root / REMOVALS_FILE
        rows = [
            {"time": time, "location": locations.get(held.origin), "change": change}
            | {"source": held.name, "split": held.split, "samples": held.samples}
            for change, held in gone
        ]
        earlier = [read_table(file).cast(REMOVALS)] if file.stat() else []
        table = pa.concat_tables([*earlier, pa.Table.from_pylist(rows, REMOVALS)])
        write_table(file, table, Format.CORPUS)

    def finish(self, manifest: pa.Table) -> tuple[str, Retired]:
        """Returns the corpus's fingerprint, and what became of the shards that it lost."""
        space = self._space
        shards = set(pc.unique(manifest["shard"]).to_pylist())
        if self._is_as_it_was(manifest):
            self._record_sources()
            fingerprint = space.state["fingerprint"]
            retired = self._retire(shards)
        else:
            self.mark_unfinished()
            write_table(self._root / MANIFEST_FILE, manifest, Format.CORPUS)
            fingerprint = corpus_fingerprint(manifest)
            retired = self._retire(shards)
            hours = hours_by_split(manifest, self._request.sample_rate)
            state = {"finished": True, **self._facts, "fingerprint": fingerprint, "hours": hours}
            write_document(self._root / STATE_FILE, state, Format.CORPUS)
        space.packs.clear()
        space.scratch.clear()
        return fingerprint, retired

    def _is_as_it_was(self, manifest: pa.Table) -> bool:
        state = self._space.state
        if not state.get("finished") or self._is_marked_unfinished:
            return False
        # Groups that only have other names are no reason to write.
        old, new = (table.drop_columns(["group"]) for table in (self._space.manifest, manifest))
        return {key: state.get(key) for key in self._facts} == self._facts and bool(old.equals(new))

    def _record_sources(self) -> None:
        if read_sources(self._root, self._request.audio_settings) != self._sources:
            write_sources(self._root, self._sources)

    def _retire(self, shards: set[str]) -> Retired:
        """After the manifest is written: see `Snapshot.take`."""
        leaving = {k: size for k, size in self._space.shard_sizes.items() if k not in shards}
        folder = self._root / RETIRED
        earlier = {entry.name: entry.size for entry in folder.walk()}
        if not leaving and not earlier:
            return Retired()
        unused = (earlier | leaving).keys() - shards
        pins = [pin for pin in read_pins(self._root) if pin.snapshot.shards & unused]
        kept = unused & {shard for pin in pins for shard in pin.snapshot.shards}
        for name in kept & leaving.keys():
            (self._root / name).move_to(folder / name)
        self._root.delete(leaving.keys() - kept)
        folder.delete(earlier.keys() - kept)
        sizes = earlier | leaving
        return Retired(len(unused - kept), len(kept), sum(sizes[name] for name in kept), pins)


class Rejects:
    """Those of one SOURCE."""

    def __init__(self, rows: list[Row], origin: int) -> None:
        self._origin = origin
        stored = [row | {"origin": origin} for row in sorted(rows, key=lambda row: row["source"])]
        self._table = pa.Table.from_pylist(stored, REJECTS)
        self.reasons = Counter[str](row["reason"] for row in rows)

    def check(self, space: Workspace, inputs: int, most_share: float) -> None:
        share = len(self._table) / max(1, inputs)
        if share < 1 and share <= most_share:
            return
        # A corpus that stays as it was keeps its own list.
        file = space.root / (STATE_FOLDER if space.has_manifest else "") / REJECTS_FILE
        write_table(file, self._table, Format.CORPUS)
        reasons = ", ".join(f"{number} {reason}" for reason, number in self.reasons.most_common())
        advice = "" if share == 1 else f"; to accept that, add --max-rejects {share + 0.005:.2f}"
        raise TsmnetError(
            f"{len(self._table):,} of {count(inputs, 'file')} were rejected ({reasons}),"
            f" such as {self._table['source'][0]}; all are in {file}{advice}"
        )

    def write(self, corpus: StoragePath, *, keep_others: bool) -> None:
        table = self._table
        try:
            old = read_rejects(corpus) if keep_others else None
        except (MissingError, DamagedError):
            old = None
        if old is not None:
            others = old.filter(pc.field("origin") != self._origin)
            table = pa.concat_tables([others, table]).sort_by("origin")
        if old is None or not table.equals(old):
            write_table(corpus / REJECTS_FILE, table, Format.CORPUS)
        (corpus / STATE_FOLDER).delete([REJECTS_FILE])
