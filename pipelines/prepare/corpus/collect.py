"""The segments that the corpus should hold: SOURCE's as they are now, and those that stay."""

import bisect
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.data.corpus import MANIFEST
from pipelines.prepare.corpus.placing import Placer
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.shards import key_stem, segment_key
from pipelines.prepare.request import Request
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.records import Source
from pipelines.storage.tables import ROWS_AT_A_TIME, iterate_rows
from pipelines.work.batches import batched
from pipelines.work.ledger import Row
from tsmnet.labels.fields import cut_rows, relative_vote

LABEL_COLUMNS = ["source", "group", "split", "licence", "genre", "speaker", "labels"]


@dataclass(frozen=True)
class Collected:
    segments: pa.Table  # as a manifest whose `shard` says where each is now; null if nowhere
    rejects: list[Row]
    silent_segments: int
    silent_samples: int
    kept: int  # recordings that stay although SOURCE lacks them
    folders: Counter[tuple[str, str, str]]  # by folder, the split that it names, and the one given
    sketches: dict[str, bytes]  # by key, for the ledger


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
        self._is_relative = False  # as `FieldRules` has it

    def collect(self, inputs: Mapping[str, Labels]) -> Collected:
        self._space.locate()
        rejects = []
        accepted = {}
        for name, row in self._space.rows(self._source):
            if name in inputs and row["reason"]:
                rejects.append({"source": name, "reason": row["reason"], "detail": row["detail"]})
            elif name in inputs:
                accepted[name] = inputs[name]
        votes = (relative_vote(row) for labels in accepted.values() for row in labels.rows)
        self._is_relative = sum(votes) > 0
        accepted |= self._remembered_labels(accepted)
        missing = self._missing(accepted)
        staying = pa.concat_tables([self._others, missing])
        placer = Placer(self._space, self._source, self._own, staying)
        splits = placer.splits(accepted)
        folders = Counter[tuple[str, str, str]]()
        for name, labels in accepted.items():
            if not (split := splits[name]):
                detail = "it has audio of recordings in different splits"
                rejects.append({"source": name, "reason": "in two splits", "detail": detail})
            elif labels.folder and labels.split:
                folders[labels.folder, labels.split, split] += 1
        rows = (
            segment
            for name, row in self._space.rows(self._source)
            if (split := splits.get(name))
            for segment in self._describe(name, row, accepted[name], split)
        )
        segments = _table(chain(rows, self._carry(staying)))
        self._space.forget_locations()
        kept = len(pc.unique(missing["source"]))
        return Collected(
            segments,
            rejects,
            len(self._silent),
            sum(self._silent),
            kept,
            folders,
            placer.new_sketches,
        )

    def _missing(self, accepted: Mapping[str, Labels]) -> pa.Table:
        if not self._request.keeps_missing:
            return MANIFEST.empty_table()
        names = pa.array(accepted, pa.string())
        return self._own.filter(pc.invert(pc.is_in(self._own["source"], names)))

    def _remembered_labels(self, accepted: Mapping[str, Labels]) -> dict[str, Labels]:
        """FMA's labels outlast a rerun that is not given the metadata."""
        if self._request.layout.corpus != "fma" or self._request.layout.tracks:
            return {}
        labelled = self._own.filter(pc.field("licence").is_valid() | pc.field("genre").is_valid())
        rows = _distinct(labelled, LABEL_COLUMNS)
        return {
            row["source"]: self._stored_labels(row) for row in rows if row["source"] in accepted
        }

    def _stored_labels(self, row: Row) -> Labels:
        labels = self._request.layout.labels(row["source"]) or Labels(row["source"])
        group = labels.group if row["group"] is None else row["group"]
        known = {name: row[name] for name in ("licence", "genre", "speaker")}
        return Labels(group, **known, rows=[json.loads(row["labels"])] if row["labels"] else ())

    def _carry(self, staying: pa.Table) -> Iterator[Row]:
        for row in iterate_rows(staying):
            group = self._stored_labels(row).group if row["group"] is None else row["group"]
            file, offset = self._space.find(row["digest"])
            yield row | {"group": group, "shard": file, "offset": offset}

    def _describe(self, name: str, row: Row, labels: Labels, split: str) -> Iterator[Row]:
        stem = self._stem(name)
        silent = set(row["silent"] or ())
        for index, segment in enumerate(row["segments"]):
            key = segment_key(stem, index)
            if index in silent and not self._is_stored(segment["digest"]):
                self._silent.append(segment["samples"])
                continue
            file, offset = self._space.find(segment["digest"])
            yield segment | {
                "key": key,
                "source": name,
                "split": split,
                "sample_rate": self._request.sample_rate,
                "truncated": row["detail"] is not None,
                "licence": labels.licence,
                "genre": labels.genre,
                "speaker": labels.speaker,
                "shard": file,
                "offset": offset,
                "origin": self._source.origin,
                "group": labels.group,
                "labels": self._cut(labels, segment, is_whole=len(row["segments"]) == 1),
            }

    def _cut(self, labels: Labels, segment: Row, *, is_whole: bool) -> str | None:
        if not labels.rows:
            return None
        start, rate = segment["start"], self._request.sample_rate
        span = start / rate, (start + segment["samples"]) / rate
        return json.dumps(
            cut_rows(labels.rows, *span, is_relative=self._is_relative, is_whole=is_whole)
        )

    def _stem(self, name: str) -> str:
        """Of two sources' recordings with one name, the later gets another key, and keeps it."""
        plain = key_stem(name)
        if not self._taken_stems and not self._own_stems:
            return plain
        salted = key_stem(name, salt=f"{self._source.origin}//")
        return salted if plain in self._taken_stems or salted in self._own_stems else plain

    @cached_property
    def _stored_digests(self) -> pa.Array:
        return self._own["digest"].sort().combine_chunks()

    def _is_stored(self, digest: str) -> bool:
        """Shards are not rewritten to drop a silent segment that they hold."""
        digests = self._stored_digests
        at = bisect.bisect_left(digests, digest, key=lambda one: one.as_py())
        return at < len(digests) and digests[at].as_py() == digest


def _stems(manifest: pa.Table) -> set[str]:
    return set(pc.unique(pc.replace_substring_regex(manifest["key"], r"-\d+$", "")).to_pylist())


def _distinct(table: pa.Table, columns: list[str]) -> Iterator[Row]:
    return iterate_rows(table.group_by(columns, use_threads=False).aggregate([]))


def _table(rows: Iterable[Row]) -> pa.Table:
    batches = batched(rows, lambda _: 0, 1, 8 * ROWS_AT_A_TIME)
    tables = (pa.Table.from_pylist(batch, MANIFEST) for batch in batches)
    return pa.concat_tables([MANIFEST.empty_table(), *tables]).combine_chunks()
