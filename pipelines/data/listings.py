"""Listings of data sets, with a row for each clip: AudioFolder's metadata and NeMo's manifests."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from tsmnet.audio.names import suffix
from tsmnet.errors import UsageError
from tsmnet.labels.fields import MADE_FROM, Row
from tsmnet.labels.files import json_bytes
from tsmnet.text.delimited import Table, field_name
from tsmnet.text.documents import parse_json
from tsmnet.text.encodings import decode_text, iterate_lines

# As their loaders spell them, and then as others do.
PATH_FIELDS = ("file_name", "audio_filepath", "filename", "file_path", "filepath", "path", "file")
JSON_SUFFIXES, TABLE_SUFFIXES = (".json", ".jsonl", ".ndjson"), (".csv", ".tsv")
HEAD = 1 << 16  # bytes that tell a listing from other files
AUDIO_FOLDER = re.compile(r"(?i)(^|/)metadata\.(csv|jsonl)$")
NAMES_A_FILE = re.compile(r"(^|_)(file_?name|file_?path|path|file)$")


@dataclass(frozen=True)
class Listing:
    name: str
    text: str
    table: Table | None  # or else it has a JSON object on each line

    @classmethod
    def parse(cls, content: bytes, name: str) -> "Listing":
        text = decode_text(content, name)
        if suffix(name) in JSON_SUFFIXES:
            if text.lstrip().startswith(("[", "{\n")):
                raise UsageError(f"{name}: a manifest has one JSON object on each line")
            return cls(name, text, None)
        if not (table := Table.find(text, name, lambda c: bool(path_key(c)), suffix(name))):
            raise UsageError(f"{name}: no header row with a column `file_name`")
        return cls(name, text, table)

    def rows(self) -> Iterator[tuple[int, Row | str]]:
        """By line: a row that names a file, or what is wrong with it."""
        for line, row in self.table.rows() if self.table else self._objects():
            if isinstance(row, str):
                yield line, row
            elif not isinstance(path := row.get(path_key(row) or ""), str) or not path.strip():
                yield line, "the row names no file under file_name or audio_filepath"
            else:
                yield line, "its path holds a NUL" if "\0" in path else row

    def lines(self, rows: Iterable[Row]) -> Iterator[bytes]:
        """Rows that say what they were made from, in this listing's form."""
        if self.table:
            header = [*map(self._for_loaders, dict.fromkeys([*self.table.header, *MADE_FROM]))]
            return (line.encode() for line in self.table.lines(header, rows))
        spelled = ({self._for_loaders(key): value for key, value in row.items()} for row in rows)
        return (json_bytes(row) + b"\n" for row in spelled)

    def _for_loaders(self, key: str) -> str:
        name = field_name(key)
        return name if name in PATH_FIELDS[:2] else key

    def _objects(self) -> Iterator[tuple[int, Row | str]]:
        for number, line in enumerate(iterate_lines(self.text), 1):
            if line.strip():
                try:
                    row = parse_json(line)
                except ValueError:
                    row = None
                yield number, row if isinstance(row, dict) else "not a JSON object"


def may_be_listing(name: str) -> bool:
    return suffix(name) in (*JSON_SUFFIXES, *TABLE_SUFFIXES)


def is_listing(name: str, head: bytes) -> bool:
    """Of a file that lies among a data set's others, by its name or its first lines."""
    if AUDIO_FOLDER.search(name):
        return True
    text = head.replace(b"\0", b"").decode(errors="replace")  # only its ASCII matters
    if suffix(name) in TABLE_SUFFIXES:
        return bool(Table.find(text, name, lambda cells: bool(path_key(cells)), suffix(name)))
    return bool(re.match(r'\W*\{.*"(audio_filepath|file_name)"\s*:', text))


def path_key(keys: Iterable[str]) -> str | None:
    return _path_key(tuple(keys))


@lru_cache(maxsize=256)
def _path_key(keys: tuple[str, ...]) -> str | None:
    names = {field_name(key): key for key in reversed(keys)}
    own = (name for name in names if name.endswith("_file_name"))
    return next((names[name] for name in (*PATH_FIELDS, *own) if name in names), None)


def audio_path(row: Row) -> str:
    return str(row[path_key(row) or ""]).strip()


def other_files(row: Row) -> dict[str, str]:
    """By key, the further files that a row names, such as `rttm_filepath`."""
    main = path_key(row)
    return {
        key: value.strip()
        for key, value in row.items()
        if key != main and isinstance(value, str) and NAMES_A_FILE.search(field_name(key))
    }


def beside(listing: str, path: str) -> str:
    """Where a row's path leads, in the names that the listing has its own in."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(listing), path.replace("\\", "/")))
