"""Stretches a tar or a Parquet file row by row, as a stream, into one with every speed."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from pipelines.catalog.items import CatalogItem, Labelling
from pipelines.data import parquet
from pipelines.data.archives import Sample, tar_samples, tar_writer
from pipelines.data.corpus import content_digest
from pipelines.storage import StoragePath, path_at
from pipelines.work.batches import batched
from tsmnet.audio.names import is_named_as_audio, suffix, suffix_by_content, without_suffix
from tsmnet.errors import AudioError, UsageError
from tsmnet.labels.fields import (
    MADE_FROM,
    FieldRules,
    FieldScan,
    Row,
    moved_row,
    unit_of,
    with_origin,
)
from tsmnet.labels.files import Following, json_bytes, moved_file, rows_in
from tsmnet.labels.motion import SECONDS, Motion
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import Note, OutputSpec, Stretched, WriteOptions
from tsmnet.stretch.files.sidecars import TIMED_SUFFIXES, Followed, retimed
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.spec import StretchSpec
from tsmnet.text.delimited import field_name
from tsmnet.text.documents import parse_json
from tsmnet.utils.threads import map_on_cores

Unit = TypeVar("Unit")
ROWS_AT_ONCE, BYTES_AT_ONCE = 16, 16 << 20
# Hugging Face's viewer wants small row groups, and they bound the memory.
GROUP_ROWS, GROUP_BYTES = 100, 32 << 20
LONGEST_PLAIN_NAME = 100  # of a tar's member; a longer one takes a second header
ORIGIN_TYPES = dict(zip(MADE_FROM, (pa.string(), pa.float64(), pa.float64()), strict=True))


@dataclass
class Written:
    """What became of a file's rows."""

    rows: int = 0
    bad_rows: list[str] = field(default_factory=list)
    notes: dict[str, Note] = field(default_factory=dict)  # the first of each subject
    source_seconds: float = 0
    output_seconds: float = 0
    index: list[Row] = field(default_factory=list)  # of a corpus's shard, for its manifest


def version_mark(spec: StretchSpec) -> str:
    """Ends a key, and so has no dot. `prepare` knows it, and keeps a clip's versions together."""
    speed = f"{spec.speed:g}" + (f"-{spec.ramp.end:g}" if spec.ramp else "")
    speed = "mapped" if spec.anchors or spec.seconds else speed
    return (f"_sp{speed}" + f"_p{spec.semitones:g}" * bool(spec.semitones)).replace(".", "_")


def sounds_in(members: dict[str, bytes]) -> list[str]:
    """A WebDataset sample's kinds of member that are audio."""
    return [
        kind
        for kind, content in members.items()
        if is_named_as_audio(f"a.{kind}") or suffix_by_content(content[:16])
    ]


def scan_shard(file: StoragePath, scan: FieldScan, most_bytes: int, *, is_corpus: bool) -> bool:
    """Looks at the labels of its first rows. Returns whether those have audio."""
    if suffix(file.name) == ".parquet":
        with parquet.opened(file) as stored:
            sounds = parquet.audio_columns(stored.schema_arrow)
            others = [name for name in stored.schema_arrow.names if name not in sounds]
            for batch in parquet.batches(file, stored, others) if sounds and others else ():
                for row in parquet.rows(batch):
                    scan.add(row, file.name, has_types=True)
                if (most_bytes := most_bytes - 16 * batch.nbytes) < 0:
                    break
            return bool(sounds)
    has_audio = False
    for key, members in tar_samples(file):
        has_audio = has_audio or bool(sounds_in(members))
        _scan_members(members, scan, f"{file.name}/{key}", is_corpus=is_corpus)
        if (most_bytes := most_bytes - sum(map(len, members.values()))) < 0:
            break
    return has_audio


def _scan_members(
    members: dict[str, bytes], scan: FieldScan, where: str, *, is_corpus: bool
) -> None:
    for kind, content in members.items():
        try:
            scan_file(suffix(f"a.{kind}"), content, scan, where, only="labels" * is_corpus)
        except UsageError:  # its row is named when its turn comes
            continue


def scan_file(kind: str, content: bytes, scan: FieldScan, where: str, only: str = "") -> None:
    if found := rows_in(kind, content, scan.rules):
        own = replace(scan, rules=found[1], relative_votes=0)  # it shares the sets
        for row in found[0]:
            own.add(row.get(only) if only and isinstance(row, dict) else row, where)
        scan.relative_votes += own.relative_votes


def moved_label_file(name: str, content: bytes, following: Following, sound: Followed) -> bytes:
    if suffix(name) in TIMED_SUFFIXES:
        return retimed(name, content, [sound])
    try:
        return moved_file(suffix(name), content, following)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


@dataclass
class ShardStretcher:
    model: StretchModel
    item: CatalogItem
    labelling: Labelling
    options: WriteOptions
    written: Written = field(default_factory=Written)

    def write(self, source: Path, output: Path) -> Written:
        """`source` is a local copy, so that an outage cannot pass for damage."""
        file = path_at(source.as_posix())
        if suffix(self.item.source) == ".parquet":
            self._parquet(file, output)
        else:
            self._tar(file, output)
        if not self.written.rows and self.written.bad_rows:
            raise AudioError(
                f"{self.item.source}: no row could be stretched; {self.written.bad_rows[0]}"
            )
        return self.written

    def _each(
        self, work: Callable[[Unit, "_Row"], Any], units: Iterable[tuple[str, Unit]]
    ) -> Iterator[Any]:
        """What `work` gives for each row that is not bad. Rows share any cores that are free."""

        def attempt(named: tuple[str, Unit]) -> tuple[Any, _Row]:
            row = _Row(self, f"{self.labelling.name}/{named[0]}")
            try:
                return work(named[1], row), row
            except (AudioError, UsageError) as error:
                cause = str(error)
                return (cause if cause.startswith(row.name) else f"{row.name}: {cause}"), row

        for result, row in map_on_cores(attempt, [*units]):
            if isinstance(result, str):
                self.written.bad_rows.append(result)
                continue
            self.written.rows += len(row.firsts)
            self.written.source_seconds += sum(one.source_seconds for one in row.firsts)
            self.written.output_seconds += sum(one.seconds for one in row.firsts)
            self.written.notes = {note.subject: note for note in row.notes} | self.written.notes
            yield result

    def _scan(self) -> FieldScan:
        """The driver saw only the first rows of some shards."""
        return FieldScan(self.labelling.rules, self.labelling.specs[0].semitones)

    def _tar(self, source: StoragePath, output: Path) -> None:
        is_corpus, scan = self.labelling.kind == "corpus shard", self._scan()
        samples = batched(
            tar_samples(source), lambda s: sum(map(len, s[1].values())), BYTES_AT_ONCE, ROWS_AT_ONCE
        )
        with tar_writer(output, self.item.output) as add:
            for some in samples:
                for key, members in some:
                    _scan_members(members, scan, key, is_corpus=is_corpus)
                scan.check()
                work = _corpus_versions if is_corpus else _sample_versions
                for versions in self._each(work, ((one[0], one) for one in some)):
                    for key, members in versions:
                        places = {
                            kind: add(f"{key}.{kind}", data) for kind, data in members.items()
                        }
                        if is_corpus:
                            self.written.index.append(_index_row(members, places["flac"]))

    def _parquet(self, source: StoragePath, output: Path) -> None:
        with parquet.opened(source) as stored:
            schema = _output_schema(stored.schema_arrow, self.labelling.rules)
            sounds = parquet.audio_columns(stored.schema_arrow)
            parts = self._parquet_parts(parquet.batches(source, stored), schema, sounds)
            most = max(1, GROUP_ROWS // (parquet.ROWS_AT_A_TIME * len(self.labelling.specs)))
            with pq.ParquetWriter(output, schema, use_dictionary=False) as writer:
                for group in batched(parts, lambda part: part.nbytes, GROUP_BYTES, most):
                    writer.write_table(pa.Table.from_batches(group))

    def _parquet_parts(
        self, batches: Iterable[pa.RecordBatch], schema: pa.Schema, sounds: list[str]
    ) -> Iterator[pa.RecordBatch]:
        first, scan = 0, self._scan()
        for batch in batches:
            old = parquet.rows(batch)
            for row in old:
                labels = {key: value for key, value in row.items() if key not in sounds}
                scan.add(labels, self.labelling.name, has_types=True)
            scan.check()
            units = ((f"{first + at}", (at, row)) for at, row in enumerate(old))
            done = self._each(partial(_row_versions, sounds), units)
            new = [(at, row) for at, versions in done for row in versions]
            first += len(old)
            if not new:
                continue
            taken = batch.take([at for at, _ in new])
            # A column that has not changed is not converted, and so keeps every bit.
            columns = [
                taken[name].cast(kind)
                if name in taken.column_names and all(row[name] == old[at][name] for at, row in new)
                else pa.array([row[name] for _, row in new], kind)
                for name, kind in zip(schema.names, schema.types, strict=True)
            ]
            yield pa.record_batch(columns, schema)


@dataclass
class _Row:
    """The sounds of one row. Later ones follow the first one's maps, and so stay in step."""

    shard: ShardStretcher
    name: str
    firsts: list[Stretched] = field(default_factory=list)  # for each spec
    notes: list[Note] = field(default_factory=list)

    @property
    def specs(self) -> tuple[StretchSpec, ...]:
        return self.shard.labelling.specs

    def stretched(
        self, name: str, content: bytes, *, as_it_is: bool = False
    ) -> tuple[str, list[bytes]]:
        """The name that its format gives it, and its content at each speed."""
        options = (
            replace(self.shard.options, format=None, bit_rate=None)
            if as_it_is
            else self.shard.options
        )
        name = options.output_name(name, lambda: io.BytesIO(content))
        maps: list[Any] = [first.time_map for first in self.firsts] or [None] * len(self.specs)
        outputs = [OutputSpec(s, options, name, m) for s, m in zip(self.specs, maps, strict=True)]
        folder = Path(tempfile.mkdtemp(prefix="tsmnet-"))
        try:
            (folder / "source").write_bytes(content)
            results = write_outputs(self.shard.model, folder / "source", self.name, outputs, folder)
            self.firsts = self.firsts or results
            self.notes += (note for result in results for note in result.notes)
            return name, [result.file.read_bytes() for result in results]
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def motions(self) -> Iterator[tuple[StretchSpec, Motion]]:
        if not self.firsts:
            raise UsageError("the row has no audio")
        return zip(self.specs, (first.motion for first in self.firsts), strict=True)

    def moved(self, labels: Row, spec: StretchSpec, motion: Motion) -> Row:
        new = moved_row(labels, self.shard.labelling.rules, motion, spec.semitones)
        return with_origin(new, self.name, motion.speed, spec.semitones)


def _sample_versions(sample: Sample, row: _Row) -> list[Sample]:
    key, members = sample
    sounds = {kind: row.stretched(f"a.{kind}", members[kind]) for kind in sounds_in(members)}
    if len({name for name, _ in sounds.values()}) < len(sounds):
        raise UsageError("two of its sounds would have the same name")
    versions = []
    for number, (spec, motion) in enumerate(row.motions()):
        following = Following.of(motion, row.shard.labelling.rules, spec.semitones)
        followed, new = Followed(key, key, row.firsts[number].retime), dict[str, bytes]()
        for kind, content in members.items():
            if kind in sounds:
                new[sounds[kind][0].removeprefix("a.")] = sounds[kind][1][number]
            else:
                new[kind] = moved_label_file(f"{key}.{kind}", content, following, followed)
        own = next((kind for kind in new if kind.lower() == "json"), "json")
        if not isinstance(labels := parse_json(new.get(own, b"{}")), dict):
            own, labels = "tsmnet.json", {}
        new[own] = json_bytes(with_origin(labels, row.name, motion.speed, spec.semitones))
        versions.append((key + version_mark(spec), new))
    return versions


def _corpus_versions(sample: Sample, row: _Row) -> list[Sample]:
    key, members = sample
    if members.keys() != {"flac", "json"}:
        raise UsageError("it is no sample of a corpus")
    description, (_, flacs) = parse_json(members["json"]), row.stretched("a.flac", members["flac"])
    versions = []
    for (spec, motion), flac in zip(row.motions(), flacs, strict=True):
        if len(f"{(new_key := key + version_mark(spec))}.flac") > LONGEST_PLAIN_NAME:
            raise UsageError("its key has grown too long; stretch the corpus that it was made from")
        changes = {
            "key": new_key,
            "start": round(description["start"] / motion.speed),
            "samples": soundfile.info(io.BytesIO(flac)).frames,
            "labels": row.moved(description.get("labels", {}), spec, motion),
        }
        versions.append((new_key, {"flac": flac, "json": json_bytes(description | changes)}))
    return versions


def _index_row(members: dict[str, bytes], offset: int) -> Row:
    row, flac = parse_json(members["json"]), members["flac"]
    place = {"offset": offset, "size": len(flac), "digest": content_digest(flac)}
    return {**row, **place, "labels": json.dumps(row["labels"])}


def _row_versions(sounds: list[str], unit: tuple[int, Row], row: _Row) -> tuple[int, list[Row]]:
    (at, old), made = unit, dict[str, list[parquet.Cell]]()

    def stretch(label: str, cell: parquet.Cell) -> parquet.Cell:
        made[label] = _cell_versions(cell, row)
        return cell

    for column in sounds:
        if old[column] is not None:
            parquet.each_sound(column, column, old[column], stretch)
    labels, versions = {key: value for key, value in old.items() if key not in sounds}, []
    for number, (spec, motion) in enumerate(row.motions()):
        new = row.moved(labels, spec, motion)
        for column in sounds:
            pick = partial(lambda n, label, _: made[label][n], number)
            new[column] = old[column] and parquet.each_sound(column, column, old[column], pick)
        versions.append(new)
    return at, versions


def _cell_versions(cell: parquet.Cell, row: _Row) -> list[parquet.Cell]:
    path = str(cell.get("path") or "")
    if cell.get("bytes") is not None:
        name = path if is_named_as_audio(path) else f"a{suffix_by_content(cell['bytes'][:16])}"
        name, contents = row.stretched(name, cell["bytes"])
        changes: list[parquet.Cell] = [{"bytes": content} for content in contents]
    elif cell.get("array") is not None:
        name, changes = path, [{"array": one} for one in _array_versions(cell, row)]
    else:
        raise UsageError(
            f"the row only names {path or 'no file'}; save the data set with its audio"
        )
    # A full path is of the machine that wrote the file.
    stem = without_suffix(path.replace("\\", "/")) if is_named_as_audio(path) else path
    stem = stem.rpartition("/")[2] if stem.startswith("/") or ":" in stem else stem
    for spec, change in zip(row.specs, changes, strict=True):
        change |= {"path": stem + version_mark(spec) + suffix(name)} if path else {}
    return [cell | change for change in changes]


def _array_versions(cell: parquet.Cell, row: _Row) -> Iterator[list[Any]]:
    try:
        audio = np.asarray(cell["array"])
        is_turned = audio.ndim == 2 and audio.shape[0] <= audio.shape[1]  # channels are the fewer
        peak = 1 if audio.dtype.kind == "f" else 1 << int(np.abs(audio).max(initial=1)).bit_length()
        frames = (audio.T if is_turned else audio) / peak
        soundfile.write(file := io.BytesIO(), frames, cell["sampling_rate"], "FLOAT", format="WAV")
    except (ValueError, TypeError, soundfile.SoundFileError):
        raise UsageError("its array and sampling_rate describe no sound") from None
    for content in row.stretched("a.wav", file.getvalue(), as_it_is=True)[1]:
        new = soundfile.read(io.BytesIO(content), always_2d=audio.ndim == 2)[0] * peak
        new = new if peak == 1 else new.round().clip(-peak, peak - 1).astype(int)
        yield (new.T if is_turned else new).tolist()


def _output_schema(schema: pa.Schema, rules: FieldRules) -> pa.Schema:
    """With the columns that say what a row was made from, also among Hugging Face's features."""
    added = {name: kind for name, kind in ORIGIN_TYPES.items() if name not in schema.names}
    metadata = dict(schema.metadata or {})
    metadata.pop(b"pandas", None)  # it has the number of rows
    with suppress(KeyError, TypeError, ValueError):
        features = parse_json(metadata.pop(parquet.FEATURES))["info"]["features"]
        features = widened_features(features, rules)
        features |= {
            k: {"dtype": feature_type(kind), "_type": "Value"} for k, kind in added.items()
        }
        metadata[parquet.FEATURES] = json.dumps({"info": {"features": features}}).encode()
    columns = (_widened(column, rules, (field_name(column.name),)) for column in schema)
    return pa.schema([*columns, *added.items()], metadata)


def _widened(column: pa.Field, rules: FieldRules, path: tuple[str, ...]) -> pa.Field:
    """Whole seconds do not stay whole."""
    kind = column.type
    if pa.types.is_struct(kind):
        kind = pa.struct([_widened(one, rules, (*path, field_name(one.name))) for one in kind])
    elif pa.types.is_list(kind):
        kind = pa.list_(_widened(kind.value_field, rules, path))
    elif pa.types.is_integer(kind) and unit_of(rules, path) == SECONDS:
        kind = pa.float64()
    return column.with_type(kind)


def widened_features(value: Any, rules: FieldRules, path: tuple[str, ...] = ()) -> Any:
    """The same for Hugging Face's description of the columns, in a file or in a card."""
    if isinstance(value, list):
        return [widened_features(one, rules, path) for one in value]
    if not isinstance(value, dict):
        is_whole = isinstance(value, str) and re.fullmatch(r"u?int\d+", value)
        return "float64" if is_whole and path and unit_of(rules, path) == SECONDS else value
    is_named = isinstance(value.get("name"), str)
    path = (*path, field_name(value["name"])) if is_named else path
    is_a_type = is_named or "_type" in value
    return {
        key: widened_features(inner, rules, path if is_a_type else (*path, field_name(key)))
        for key, inner in value.items()
    }


def feature_type(kind: pa.DataType) -> str:
    return "float64" if kind == pa.float64() else str(kind)
