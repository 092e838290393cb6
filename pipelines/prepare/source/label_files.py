"""The labels that a SOURCE has for its recordings: in listings, and in files of the same name."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from pipelines.data import listings
from pipelines.data.listings import Listing
from pipelines.prepare.source.content import Content
from pipelines.storage.digests import side_by_side
from tsmnet.audio.names import suffix, without_suffix
from tsmnet.errors import AudioError, UsageError
from tsmnet.labels.fields import FieldRules, Row
from tsmnet.labels.files import rows_in
from tsmnet.text.delimited import field_name
from tsmnet.text.encodings import decode_text

MOST_BYTES = 512 << 20  # of a listing; any other file may have a thousandth of that
MUSICNET_RATE = 44100  # of its labels' times
FIELDS = {".txt": "text", ".cls": "cls"}  # that such a file's text becomes
# Of both a label file and a recording; the group is what they have in common.
SHARED_NAMES = {
    "vctk": re.compile(r"(?:^|/)([ps]\d+_\d+)(?:_mic[12])?\.\w+$"),
    "musicnet": re.compile(r"(?:^|/)(\d{4})\.\w+$"),
}
SUFFIXES = {"vctk": (".txt",), "musicnet": (".csv",), "fma": ()}


def may_hold_labels(name: str, size: int, corpus: str = "folder") -> bool:
    kinds = SUFFIXES.get(corpus, (*listings.JSON_SUFFIXES, *listings.TABLE_SUFFIXES, *FIELDS))
    return suffix(name) in kinds and size <= MOST_BYTES // (1000 if suffix(name) in FIELDS else 1)


def read_content(name: str, content: Content) -> bytes | None:
    if not (content.file or content.refusal):
        return content.data
    with suppress(AudioError, OSError), content.as_file(name) as path:
        return path.read_bytes()
    return None


@dataclass
class LabelFiles:
    corpus: str
    root: str  # of SOURCE, for a listing that has full paths
    files: dict[str, Content] = field(default_factory=dict)
    unused: set[str] = field(default_factory=set)
    problems: list[str] = field(default_factory=list)

    def rows(self, recordings: Collection[str]) -> dict[str, list[Row]]:
        """By recording. A file that cannot be read is one of the `problems`, and ends nothing."""
        by_key = defaultdict[str, list[str]](list)
        for name in recordings if self.files else ():
            by_key[self._key(name)].append(name)
            if (first := _first_stem(name)) != without_suffix(name) and self.corpus == "folder":
                by_key[first].append(name)  # WebDataset's `key.mix.flac` goes with `key.json`
        wanted = [n for n in self.files if self._key(n) in by_key or listings.may_be_listing(n)]
        self.unused, found = set(self.files), defaultdict[str, list[Row]](list)
        contents = side_by_side(lambda name: read_content(name, self.files[name]), wanted)
        for name, content in zip(wanted, contents, strict=True):
            try:
                if content is None:
                    raise UsageError("it cannot be read")
                if (owners := by_key.get(self._key(name))) and not listings.AUDIO_FOLDER.search(
                    name
                ):
                    pairs = [(one, row) for row in self._own(name, content) for one in owners]
                else:
                    pairs = [*self._listed(name, content)]
            except UsageError as error:
                self.problems.append(str(error) if name in str(error) else f"{name}: {error}")
                continue
            for recording, row in pairs:
                if recording in recordings:
                    found[recording].append(row)
                    self.unused.discard(name)
        return found

    def _key(self, name: str) -> str:
        match = self.corpus in SHARED_NAMES and SHARED_NAMES[self.corpus].search(name)
        return match[1] if match else without_suffix(name)

    def _own(self, name: str, content: bytes) -> list[Row]:
        if (kind := suffix(name)) in FIELDS:
            return [{FIELDS[kind]: decode_text(content, name).strip()}]
        rows = found[0] if (found := rows_in(kind, content, FieldRules())) else []
        if self.corpus == "musicnet":
            return [{"notes": [*map(_note, rows)]}]
        if kind == ".json":
            return [rows[0] if isinstance(rows[0], dict) else {"json": rows[0]}]
        return [{kind[1:]: rows}] if rows else []

    def _listed(self, name: str, content: bytes) -> Iterator[tuple[str, Row]]:
        if self.corpus != "folder" or not listings.is_listing(name, content[: listings.HEAD]):
            return
        for line, row in Listing.parse(content, name).rows():
            if isinstance(row, str):
                self.problems.append(f"{name}, line {line}: {row}")
                continue
            path, key = listings.audio_path(row), listings.path_key(row)
            inside = path.removeprefix(self.root) if path.startswith(self.root) else None
            yield inside or listings.beside(name, path), {k: v for k, v in row.items() if k != key}


def _first_stem(name: str) -> str:
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]


def _note(row: Row) -> Row:
    """MusicNet's, with its times in seconds."""
    cells = {field_name(key): value for key, value in row.items()}
    try:
        start, end = (int(cells.pop(key)) / MUSICNET_RATE for key in ("start_time", "end_time"))
        numbers = {key: int(cells.pop(key)) for key in ("instrument", "note")}
    except (KeyError, ValueError):
        raise UsageError("a row lacks a whole start_time, end_time, instrument or note") from None
    # Its place in the score is no time in the recording.
    score = {"start_beat": "score_position", "end_beat": "score_span"}
    rest = {score.get(key, key): value for key, value in cells.items()}
    return {"start": round(start, 6), "end": round(end, 6), **numbers, **rest}
