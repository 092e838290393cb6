"""The segments that the corpus should hold: SOURCE's as they are now, and those that stay."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.data.corpus import MANIFEST
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.shards import key_stem, segment_key
from pipelines.prepare.request import Request
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.records import Source
from pipelines.prepare.source.splits import assign_splits, find_copies, split_named_in
from pipelines.storage.tables import ROWS_AT_A_TIME, iterate_rows
from pipelines.work.batches import batched
from pipelines.work.ledger import Row

LABEL_COLUMNS = ["source", "group", "split", "licence", "genre", "speaker"]


@dataclass(frozen=True)
class Collected:
    segments: pa.Table  # as a manifest whose `shard` says where each is now; null if nowhere
    rejects: list[Row]
    silent_segments: int
    silent_samples: int
    kept: int  # recordings that stay although SOURCE lacks them


class Collector:
    def __init__(self, request: Request, space: Workspace, source: Source, old: pa.Table) -> None:
        """`old` is the manifest to build on, which is empty when the corpus is being replaced."""
        self._request = request
        self._space = space
        self._source = source
        is_own = pc.field("origin") == source.origin
        self._others = old.filter(~is_own)
        self._own = old.filter(is_own) if len(self._others) else old  # a copy is 300 MB a million
        self._taken_stems = _stems(self._others)
        self._own_stems = _stems(self._own) if source.origin or len(self._others) else set()
        self._silent: list[int] = []  # the samples of each segment that is left out
        self._stored_pairs: set[tuple[str, str]] | None = None

    def collect(self, inputs: Mapping[str, Labels]) -> Collected:
        self._space.locate()
        rejects = []
        accepted = {}
        for name, row in self._space.rows(self._source):
            if name in inputs and row["reason"]:
                rejects.append({"source": name, "reason": row["reason"], "detail": row["detail"]})
            elif name in inputs:
                accepted[name] = inputs[name]
        accepted |= self._remembered_labels(accepted)
        missing = self._missing(accepted)
        staying = pa.concat_tables([self._others, missing])
        recordings = _distinct(staying, LABEL_COLUMNS)
        splits = assign_splits(
            [*map(self._stored_labels, recordings), *accepted.values()],
            find_copies(self._sounds(accepted, staying)) if self._space.rules.guards_splits else (),
            fill=self._request.layout.group_by == "folder",
        )
        rows = (
            segment
            for name, row in self._space.rows(self._source)
            if name in accepted
            for segment in self._describe(name, row, accepted[name], splits)
        )
        segments = _table(chain(rows, self._carry(staying, splits)))
        self._space.forget_locations()
        kept = len(pc.unique(missing["source"]))
        return Collected(segments, rejects, len(self._silent), sum(self._silent), kept)

    def _sounds(
        self, accepted: Mapping[str, Labels], staying: pa.Table
    ) -> Iterator[tuple[str, str]]:
        """The digest and the group of each segment that is not silent."""
        for row in iterate_rows(staying.select(["digest", "group"])):
            yield row["digest"], row["group"]
        for name, row in self._space.rows(self._source):
            silent = set(row["silent"] or ())
            for index, segment in enumerate(row["segments"] if name in accepted else ()):
                if index not in silent:
                    yield segment["digest"], accepted[name].group

    def _missing(self, accepted: Mapping[str, Labels]) -> pa.Table:
        if not self._request.keeps_missing:
            return MANIFEST.empty_table()
        names = pa.array(accepted, pa.string())
        return self._own.filter(pc.invert(pc.is_in(self._own["source"], names)))

    def _remembered_labels(self, accepted: Mapping[str, Labels]) -> dict[str, Labels]:
        """FMA's official splits outlast a rerun that is not given the metadata."""
        if self._request.layout.corpus != "fma" or self._request.layout.tracks:
            return {}
        labelled = self._own.filter(pc.field("licence").is_valid() | pc.field("genre").is_valid())
        rows = _distinct(labelled, LABEL_COLUMNS)
        return {
            row["source"]: self._stored_labels(row) for row in rows if row["source"] in accepted
        }

    def _stored_labels(self, row: Row) -> Labels:
        layout = self._request.layout
        labels = layout.labels(row["source"]) or Labels(row["source"])
        official = labels.split or split_named_in(row["group"] or "")
        return replace(
            labels,
            group=labels.group if row["group"] is None else row["group"],
            split=row["split"] if layout.corpus == "fma" else official,
            licence=row["licence"],
            genre=row["genre"],
            speaker=row["speaker"],
        )

    def _carry(self, staying: pa.Table, splits: Mapping[str, str]) -> Iterator[Row]:
        for row in iterate_rows(staying):
            group = self._stored_labels(row).group if row["group"] is None else row["group"]
            file, offset = self._space.find(row["digest"])
            yield row | {"group": group, "split": splits[group], "shard": file, "offset": offset}

    def _describe(
        self, name: str, row: Row, labels: Labels, splits: Mapping[str, str]
    ) -> Iterator[Row]:
        stem = self._stem(name)
        silent = set(row["silent"] or ())
        for index, segment in enumerate(row["segments"]):
            key = segment_key(stem, index)
            if index in silent and not self._keeps_silent(key, segment["digest"]):
                self._silent.append(segment["samples"])
                continue
            file, offset = self._space.find(segment["digest"])
            yield segment | {
                "key": key,
                "source": name,
                "split": splits[labels.group],
                "sample_rate": self._request.sample_rate,
                "truncated": row["detail"] is not None,
                "licence": labels.licence,
                "genre": labels.genre,
                "speaker": labels.speaker,
                "shard": file,
                "offset": offset,
                "origin": self._source.origin,
                "group": labels.group,
            }

    def _stem(self, name: str) -> str:
        """Of two sources' recordings with one name, the later gets another key, and keeps it."""
        plain = key_stem(name)
        if not self._taken_stems and not self._own_stems:
            return plain
        salted = key_stem(name, salt=f"{self._source.origin}//")
        return salted if plain in self._taken_stems or salted in self._own_stems else plain

    def _keeps_silent(self, key: str, digest: str) -> bool:
        if not self._space.rules.keeps_stored_silence:
            return False
        if self._stored_pairs is None:
            pairs = iterate_rows(self._own.select(["key", "digest"]))
            self._stored_pairs = {(pair["key"], pair["digest"]) for pair in pairs}
        return (key, digest) in self._stored_pairs


def _stems(manifest: pa.Table) -> set[str]:
    return set(pc.unique(pc.replace_substring_regex(manifest["key"], r"-\d+$", "")).to_pylist())


def _distinct(table: pa.Table, columns: list[str]) -> Iterator[Row]:
    return iterate_rows(table.group_by(columns, use_threads=False).aggregate([]))


def _table(rows: Iterable[Row]) -> pa.Table:
    batches = batched(rows, lambda _: 0, 1, 8 * ROWS_AT_A_TIME)
    tables = (pa.Table.from_pylist(batch, MANIFEST) for batch in batches)
    return pa.concat_tables([MANIFEST.empty_table(), *tables]).combine_chunks()
