"""Gathers what decides the splits, and says what is wrong with those of a stored corpus."""

import io
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc
import soundfile

from pipelines.console import count
from pipelines.data.corpus import SPLITS
from pipelines.data.segmenter import mono_of
from pipelines.data.sketches import alike, sketch
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.records import Source
from pipelines.prepare.source.splits import (
    Candidate,
    Pair,
    assign_splits,
    pairs_sharing,
    speed_versions,
)
from pipelines.storage.digests import side_by_side
from pipelines.storage.tables import iterate_rows
from pipelines.work.ledger import Row

IF_EMPTY = {
    "train": "nothing can be trained on it",
    "validation": "training will choose no best model; it takes more groups",
    "test": "`tsmnet evaluate` needs other clips",
}
ADVICE = "What is stored keeps its split; prepare into a new DEST to have them all drawn anew"


class Placer:
    def __init__(self, space: Workspace, source: Source, own: pa.Table, staying: pa.Table) -> None:
        """`own` has SOURCE's rows of the old manifest, and `staying` those that are carried."""
        self._space = space
        self._source = source
        self._own = own
        self._staying = staying
        self.new_sketches = dict[str, bytes]()  # by key in the ledger

    def splits(self, accepted: Mapping[str, Labels]) -> dict[str, str | None]:
        """By name. See `assign_splits`."""
        stored = self._stored(accepted)
        if len(stored) == len(accepted):
            return dict(stored)
        recordings = [Candidate(labels, stored.get(name)) for name, labels in accepted.items()]
        positions = {(self._source.origin, name): at for at, name in enumerate(accepted)}
        columns = ["origin", "source", "group", "split"]
        for row in iterate_rows(self._staying.group_by(columns, use_threads=False).aggregate([])):
            positions[row["origin"], row["source"]] = len(recordings)
            recordings.append(Candidate(Labels(row["group"] or row["source"]), row["split"]))
        firsts = dict[int, tuple[str, int]]()
        copies = [*pairs_sharing(self._digests(positions, len(accepted), firsts))]
        copies += speed_versions(positions, [one.labels for one in recordings])
        splits = assign_splits(recordings, chain(copies, self._alike(positions, firsts)))
        return dict(zip(accepted, splits, strict=False))

    def _stored(self, accepted: Mapping[str, Labels]) -> dict[str, str]:
        """The splits of those whose audio SOURCE had before, under this name or another."""
        old = dict[str, tuple[str, str]]()  # the digest of the first segment, and the split
        table = self._own.select(["source", "digest", "split", "licence", "start"])
        for row in iterate_rows(table.sort_by([("start", "descending")])):
            labels = accepted.get(row["source"])
            # FMA's own splits come with its licences, and may be given late.
            if not (labels and labels.split and labels.licence and not row["licence"]):
                old[row["source"]] = row["digest"], row["split"]
        stored, unknown = dict[str, str](), dict[str, list[str]]()
        for name, row in self._space.rows(self._source) if old else ():
            digests = [segment["digest"] for segment in row["segments"]]
            if name in accepted and name in old and old[name][0] in digests:
                stored[name] = old.pop(name)[1]
            elif name in accepted and not accepted[name].split:  # or it was put there on purpose
                unknown[name] = digests
        gone = dict(old.values())
        return stored | {n: gone[one] for n, some in unknown.items() for one in some if one in gone}

    def _digests(
        self, positions: Mapping[tuple[int, str], int], own: int, firsts: dict[int, tuple[str, int]]
    ) -> Iterator[tuple[str, int]]:
        """Of the segments that are not silent. `firsts` gets each recording's, with its size."""
        columns = ["origin", "source", "digest", "size"]
        for row in iterate_rows(self._staying.select([*columns, "start"]).sort_by("start")):
            at = positions[row["origin"], row["source"]]
            firsts.setdefault(at, (row["digest"], row["size"]))
            yield row["digest"], at
        for name, row in self._space.rows(self._source):
            if (at := positions.get((self._source.origin, name), own)) < own:
                for segment in _sounding(row):
                    firsts.setdefault(at, (segment["digest"], segment["size"]))
                    yield segment["digest"], at

    def _alike(
        self, positions: Mapping[tuple[int, str], int], firsts: Mapping[int, tuple[str, int]]
    ) -> Iterator[Pair]:
        sources = {one.origin: one for one in [*self._space.sources, self._source]}
        keys = {sources[origin].key(name): at for (origin, name), at in positions.items()}
        rows = iterate_rows(self._space.ledger.load(["source", "lineage"]))
        lineages = (
            (row["lineage"] or (), keys[row["source"]]) for row in rows if row["source"] in keys
        )
        yield from pairs_sharing((digest, at) for digests, at in lineages for digest in digests)
        rows = iterate_rows(self._space.ledger.load(["source", "sketch"]))
        known = {
            keys[r["source"]]: r["sketch"] for r in rows if r["sketch"] and r["source"] in keys
        }
        lacking = [key for key, at in keys.items() if at not in known and at in firsts]
        made = side_by_side(lambda key: self._sketch(*firsts[keys[key]]), lacking)
        self.new_sketches = {key: one for key, one in zip(lacking, made, strict=True) if one}
        known |= {keys[key]: one for key, one in self.new_sketches.items()}
        yield from pairs_sharing((one, at) for at, one in known.items())
        distinct = {one: at for at, one in known.items()}
        places = [*distinct.values()]
        yield from {(places[one], places[other]) for one, other in alike([*distinct])}

    def _sketch(self, digest: str, size: int) -> bytes | None:
        """From its stored segment, for a recording whose release made none."""
        file, offset = self._space.find(digest)
        if file:
            with suppress(FileNotFoundError, soundfile.SoundFileError):  # see --verify
                flac = (self._space.root / file).read(offset, offset + size)
                audio, rate = soundfile.read(io.BytesIO(flac), dtype="float32", always_2d=True)
                return sketch(mono_of(audio), rate)
        return None


def _sounding(row: Row) -> Iterator[Row]:
    silent = set(row["silent"] or ())
    return (segment for index, segment in enumerate(row["segments"]) if index not in silent)


def split_warnings(manifest: pa.Table, trained_on: Counter[str]) -> Iterator[str]:
    """`trained_on` counts the recordings of each held-out folder that are in the train split."""
    present = set(pc.unique(manifest["split"]).to_pylist())
    for split in SPLITS:
        if split not in present:
            yield f"the {split} split is empty, so {IF_EMPTY[split]}"
    splits = manifest.group_by("digest").aggregate([("split", "count_distinct")])
    if shared := pc.sum(pc.greater(splits["split_count_distinct"], 1)).as_py():
        yield f"the audio of {count(shared, 'segment')} is in more than one split. {ADVICE}"
    for folder, number in trained_on.most_common(5):
        recordings = count(number, "recording")
        yield f"the audio of {recordings} in {folder} was already in train. {ADVICE}"
