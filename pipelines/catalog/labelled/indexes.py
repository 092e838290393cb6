"""What the driver writes once the audio is done: listings, a card, or a corpus's manifest."""

import json
import math
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.labelled.finding import DataSet
from pipelines.catalog.labelled.shards import ORIGIN_TYPES, Written, feature_type, widened_features
from pipelines.catalog.records import Status
from pipelines.data.corpus import (
    MANIFEST,
    STRETCHED,
    corpus_fingerprint,
    hours_by_split,
    read_state,
)
from pipelines.data.listings import Listing
from pipelines.storage import LocalPath, StoragePath, path_at
from pipelines.storage.formats import Format
from pipelines.storage.tables import iterate_rows, storable, write_document, write_table
from pipelines.work.ledger import Ledger
from tsmnet.errors import UsageError
from tsmnet.labels.fields import Row, moved_row, with_origin
from tsmnet.labels.motion import Move, at_speed, past_the_end
from tsmnet.text.documents import parse_yaml
from tsmnet.text.encodings import decode_text

COUNTS = ("splits", "download_size", "dataset_size", "download_checksums")  # in a card


@dataclass
class IndexWriter:
    data_set: DataSet
    destination: StoragePath
    ledger: Ledger

    def write(self, item: CatalogItem, file: Path) -> Written:
        kind, written = item.labels and item.labels.kind, Written()
        if kind == "listing":
            listing = Listing.parse(path_at(item.source).read(), item.source)
            with file.open("wb") as output:
                output.writelines(listing.lines(self._rows(item, listing, written)))
        elif kind == "card":
            file.write_bytes(self._card(path_at(item.source).read(), item.source))
        elif kind == "corpus manifest":
            write_table(LocalPath.of(file), self._manifest, Format.CORPUS)
        else:
            write_document(LocalPath.of(file), self._state(), Format.CORPUS)
        return written

    def _done(self, *columns: str) -> pa.Table:
        table = self.ledger.load(["output", "source", "status", *columns])
        return table.filter(pc.field("status") == Status.DONE.value)

    @cached_property
    def _sounds(self) -> dict[str, tuple[Any, ...]]:
        rows = iterate_rows(self._done("source_seconds", "output_seconds", "moments"))
        return {output: tuple(rest) for output, *rest in map(dict.values, rows)}

    def _rows(self, item: CatalogItem, listing: Listing, written: Written) -> Iterator[Row]:
        bad = dict[int, str]()
        for number in range(len(self.data_set.specs)):
            for line, row in listing.rows():
                try:
                    if isinstance(row, str):
                        raise UsageError(row)
                    if new := self._moved(item, row, number):
                        written.rows += 1
                        yield new
                except UsageError as error:
                    bad[line] = f"{listing.name}, line {line}: {error}"
        written.bad_rows = [*bad.values()]

    def _moved(self, listing: CatalogItem, row: Row, number: int) -> Row | None:
        """None if its audio has failed, which is told of by itself."""
        data_set, spec = self.data_set, self.data_set.specs[number]
        urls = data_set.files_of(listing.source, row)
        outputs = {
            key: data_set.versions[url][number]
            for key, url in urls.items()
            if url in data_set.versions
        }
        found: list[Any] = [
            self._sounds.get(storable(one.output), [None]) for one in outputs.values()
        ]
        if any(
            f[0] != storable(one.source) for f, one in zip(found, outputs.values(), strict=True)
        ):
            return None
        sound, (_, _, before, after, moments) = next(iter(outputs.values())), found[0]
        new = moved_row(row, data_set.rules, _move_of(sound, moments), spec.semitones)
        for key, output in outputs.items():
            is_absolute = row[key].strip().startswith(("/", "s3://")) or row[key][1:2] == ":"
            relative = posixpath.relpath(
                f"/{output.output}", posixpath.dirname(f"/{listing.output}")
            )
            new[key] = (self.destination / output.output).url if is_absolute else relative
        speed = spec.speed if spec.is_constant else before / after
        return with_origin(new, data_set.name(sound.source), speed, spec.semitones)

    def _card(self, content: bytes, name: str) -> bytes:
        """Hugging Face's loader holds the files to the features and counts that a card states."""
        before, mark, rest = decode_text(content, name, "replace").partition("---\n")
        head, mark, body = rest.partition("\n---")
        if before.strip() or not mark or "dataset_info" not in head:
            return content
        import yaml  # the light install has none

        try:
            facts = parse_yaml(head, yaml.SafeLoader)
            infos = facts["dataset_info"]
            for info in infos if isinstance(infos, list) else [infos]:
                for key in COUNTS:
                    info.pop(key, None)
                if features := info.get("features"):
                    names = {feature["name"] for feature in features}
                    new = ((k, kind) for k, kind in ORIGIN_TYPES.items() if k not in names)
                    info["features"] = widened_features(features, self.data_set.rules)
                    info["features"] += [{"name": k, "dtype": feature_type(t)} for k, t in new]
        except (yaml.YAMLError, KeyError, TypeError, AttributeError):
            raise UsageError(f"{name}: its dataset_info is not as Hugging Face writes it") from None
        return (
            f"---\n{yaml.safe_dump(facts, sort_keys=False, allow_unicode=True)}---{body}".encode()
        )

    @cached_property
    def _manifest(self) -> pa.Table:
        wanted = {item.output: item.source for item in self.data_set.items}
        shards = self._done("index").filter(pc.field("index").is_valid()).sort_by("output")
        tables = [MANIFEST.empty_table()]
        for batch in shards.to_batches(1):
            (shard,) = batch.to_pylist()
            if wanted.get(shard["output"]) == shard["source"]:
                place = {"shard": shard["output"], "origin": 0}
                rows = [
                    row | place | {"group": row["source"]} for row in json.loads(shard["index"])
                ]
                tables.append(pa.Table.from_pylist(rows, MANIFEST))
        return pa.concat_tables(tables)

    def _state(self) -> Row:
        settings = read_state(path_at(self.data_set.root.rstrip("/")))["settings"]
        return {
            "finished": True,
            "settings": settings | {"corpus": STRETCHED},
            "fingerprint": corpus_fingerprint(self._manifest),
            "hours": hours_by_split(self._manifest, settings["sample_rate"]),
        }


def _move_of(sound: CatalogItem, moved: list[float] | None) -> Move:
    if not sound.labels:
        return at_speed(sound.spec.speed)
    known = dict(zip(sound.labels.moments, moved or (), strict=True))

    def move(value: float, unit: str) -> float:
        if math.isnan(new := known[value, unit]):
            raise past_the_end(value, unit)
        return new

    return move
