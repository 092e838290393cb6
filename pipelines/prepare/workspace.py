"""A corpus under construction: what earlier runs left, and how it becomes a finished one."""

from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa

from pipelines.corpus import MANIFEST, MANIFEST_FILE, SPLITS, STATE_FILE
from pipelines.prepare.layouts import Labels
from pipelines.prepare.segments import LEDGER
from pipelines.prepare.shards import SHARD_NAME, segment_key
from pipelines.prepare.splits import assign_splits
from pipelines.storage import Place
from pipelines.storage.place import STATE_FOLDER
from pipelines.tables import (
    ROWS_AT_A_TIME,
    iterate_rows,
    read_document,
    read_table,
    write_document,
    write_table,
)
from pipelines.work.ledger import Ledger, Row
from tsmnet.errors import UsageError

PACKS = f"{STATE_FOLDER}/packs"
WORTH_RETRYING = ("crashed", "timed out", "unreadable")  # may be the machine's fault


class Workspace:
    def __init__(
        self, place: Place, settings: dict[str, Any], command: str, overwrite: bool
    ) -> None:
        self.place, self.packs = place, place / PACKS
        self.scratch = place / STATE_FOLDER / "scratch"
        self.ledger = Ledger(place / STATE_FOLDER, LEDGER)
        self._state: dict[str, Any] = {"settings": settings, "command": command}
        self._is_marked_unfinished, self._overwrite = False, overwrite
        self.shard_sizes = self._list_shards()
        if not overwrite:
            self._refuse_other_content(settings)
        self.scratch.clear()
        self._locate()

    def finished_inputs(self) -> dict[str, str]:
        """The fingerprint of each input that needs no work."""
        return {
            row["source"]: row["fingerprint"]
            for row in iterate_rows(self.ledger.load())
            if not (row["reason"] in WORTH_RETRYING or (row["reason"] and self._overwrite))
            and all(self._find(row, segment) for segment in row["segments"])
        }

    def mark_unfinished(self) -> None:
        """Before the first change, so that training never reads a mixture."""
        if not self._is_marked_unfinished:
            write_document(self.place / STATE_FILE, {"finished": False, **self._state})
            self._is_marked_unfinished = True

    def collect(self, inputs: Mapping[str, Labels]) -> tuple[pa.Table, list[Row]]:
        """The segments of these inputs with their present locations, and the rejects."""
        self._locate()
        self.ledger.compact()
        ledger, rejects, accepted = self.ledger.load(), [], []
        for row in iterate_rows(ledger.select(["source", "reason", "detail"])):
            if row["source"] in inputs and row["reason"]:
                rejects.append(row)
            elif row["source"] in inputs:
                accepted.append(inputs[row["source"]])
        splits, tables = assign_splits(accepted), [MANIFEST.empty_table()]
        for batch in ledger.to_batches(ROWS_AT_A_TIME):
            rows = (row for row in batch.to_pylist() if row["source"] in inputs)
            segments = [
                s for row in rows for s in self._describe(row, inputs[row["source"]], splits)
            ]
            tables.append(pa.Table.from_pylist(segments, MANIFEST))
        return pa.concat_tables(tables), sorted(rejects, key=lambda row: row["source"])

    def finish(self, manifest: pa.Table, shards: set[str], summary: dict[str, Any]) -> None:
        """In this order a crash at any point leaves every segment where a rerun looks for it."""
        if unwanted := self.shard_sizes.keys() - shards:
            self.mark_unfinished()
        write_table(self.place / MANIFEST_FILE, manifest)
        self.place.delete(unwanted)
        self.packs.clear()
        self.scratch.clear()
        state = {"finished": True, "settings": self._state["settings"], **summary}
        write_document(self.place / STATE_FILE, state)

    def _describe(self, row: Row, labels: Labels, splits: Mapping[str, str]) -> Iterator[Row]:
        for index, segment in enumerate(row["segments"]):
            file, offset = self._find(row, segment) or (f"{PACKS}/{row['pack']}", 0)
            yield segment | {
                "key": segment_key(row["source"], index),
                "source": row["source"],
                "split": splits[labels.group],
                "sample_rate": self._state["settings"]["sample_rate"],
                "truncated": row["detail"] is not None,
                "licence": labels.licence,
                "genre": labels.genre,
                "speaker": labels.speaker,
                "shard": file,
                "offset": offset,
            }

    def _locate(self) -> None:
        self._pack_sizes = {entry.name: entry.size for entry in self.packs.walk()}
        self._in_shards: dict[str, tuple[str, int]] = {}
        if self.shard_sizes and (self.place / MANIFEST_FILE).stat():
            names = {name: name for name in self.shard_sizes}  # one string for a shard's rows
            columns = ["digest", "shard", "offset", "size"]
            for row in iterate_rows(read_table(self.place / MANIFEST_FILE, columns)):
                if row["offset"] + row["size"] <= self.shard_sizes.get(row["shard"], -1):
                    self._in_shards[row["digest"]] = names[row["shard"]], row["offset"]

    def _find(self, row: Row, segment: Row) -> tuple[str, int] | None:
        if segment["offset"] + segment["size"] <= self._pack_sizes.get(row["pack"], -1):
            return f"{PACKS}/{row['pack']}", segment["offset"]
        return self._in_shards.get(segment["digest"])

    def _list_shards(self) -> dict[str, int]:
        sizes = {}
        for split in SPLITS:
            for entry in (self.place / split).walk():
                if SHARD_NAME.fullmatch(entry.name):
                    sizes[f"{split}/{entry.name}"] = entry.size
                elif entry.name.endswith(".tar"):
                    raise UsageError(
                        f"{self.place / split / entry.name} is not a shard of ours, and would be"
                        " read along with them; choose another DEST"
                    )
        return sizes

    def _refuse_other_content(self, settings: dict[str, Any]) -> None:
        state = read_document(self.place / STATE_FILE)
        advice = "choose another DEST, or replace it with --overwrite"
        if state is None:
            if (self.place / MANIFEST_FILE).stat():
                raise UsageError(f"{self.place} has a {MANIFEST_FILE} of another kind; {advice}")
            return
        old = state["settings"]
        changes = [f"{k} {old.get(k)}, not {v}" for k, v in settings.items() if old.get(k) != v]
        if changes:
            raise UsageError(f"{self.place} was prepared with {'; '.join(changes)}; {advice}")
