"""Reads a catalog's manifest: CSV, TSV, JSON Lines or Parquet."""

import difflib
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.data.listings import JSON_SUFFIXES
from pipelines.storage import StoragePath
from tsmnet.audio.names import suffix
from tsmnet.errors import UsageError, first_line
from tsmnet.stretch.spec import Ramp, parse_speeds
from tsmnet.text.delimited import column_name, find_delimiter, read_rows
from tsmnet.text.documents import parse_json
from tsmnet.text.encodings import decode_text, iterate_lines

COLUMNS = {
    "path": (
        "path",
        "file path",
        "filepath",
        "file",
        "file name",
        "filename",
        "source",
        "input",
        "audio filepath",
    ),
    "speed": ("speed",),
    "output": ("output", "output path", "dest", "destination"),
    "duration": ("duration",),
    "bpm": ("bpm", "tempo"),
}
MAYBE_THE_USERS = ("duration", "bpm")  # a manifest may have any such columns of its own
SHOWN_PROBLEMS = 10
Cells = Iterator[tuple[int, Sequence[Any] | str]]  # by line: the columns above, or a problem


class Line(NamedTuple):
    number: int
    path: str
    speed: tuple[float, Ramp | None] | None
    output: str | None
    duration: str | None  # as it is written: it may be the user's own, and never be used
    bpm: str | None  # likewise


class Problems:
    """Collects bad rows, so that one attempt names them all."""

    def __init__(self, origin: StoragePath) -> None:
        self._origin = origin
        self._shown = list[str]()
        self._count = 0

    def add(self, line: int, text: str) -> None:
        self._count += 1
        unit = "row" if suffix(self._origin.name) == ".parquet" else "line"
        if len(self._shown) < SHOWN_PROBLEMS:
            self._shown.append(f"{self._origin}{f', {unit} {line}' if line else ''}: {text}")

    def raise_any(self) -> None:
        if self._shown:
            more = self._count - len(self._shown)
            error = UsageError(self._shown[0])
            for line in self._shown[1:] + [f"and {more:,} more"] * bool(more):
                error.add_note(line)
            raise error


def read_manifest(file: StoragePath, problems: Problems) -> Iterator[Line]:
    content = file.read()
    kind = suffix(file.name)
    if kind == ".parquet":
        rows = _parquet(content, str(file))
    else:
        reader = _json_lines if kind in JSON_SUFFIXES else _delimited
        rows = reader(decode_text(content, str(file)), str(file))
    del content
    for number, cells in rows:
        try:
            if isinstance(cells, str):
                raise UsageError(cells)
            if cells[0] or any(cell not in (None, "") for cell in cells[: -len(MAYBE_THE_USERS)]):
                yield _line(number, *cells)
        except UsageError as error:
            problems.add(number, str(error))


def _line(number: int, path: Any, speed: Any, output: Any, duration: Any, bpm: Any) -> Line:
    if not isinstance(path, str) or not path.strip():
        raise UsageError("the row has no path")
    if not isinstance(output, str | None):
        raise UsageError(f"the output must be text, not {output!r}")
    if "\0" in (names := path + (output or "")) or "\n" in names:
        raise UsageError("a name holds a line break or a NUL; is a quote left open?")
    is_blank = speed is None or speed == ""
    return Line(
        number,
        path.strip(),
        None if is_blank else _speed(str(speed)),
        (output or "").strip() or None,
        *(None if cell is None else str(cell).strip() or None for cell in (duration, bpm)),
    )


_speed = lru_cache(maxsize=4096)(parse_speeds)


@lru_cache(maxsize=64)
def _positions(header: tuple[str, ...]) -> tuple[int | None, ...]:
    """Where each of COLUMNS is. Other columns are the user's own."""
    names = [column_name(cell) for cell in header]
    positions = []
    for spellings in COLUMNS.values():
        found = next((spelling for spelling in spellings if spelling in names), None)
        if spellings[0] in MAYBE_THE_USERS:
            positions.append(names.index(found) if found else None)
            continue
        if found and names.count(found) > 1:
            raise UsageError(f"there are two columns named {found}")
        if not found and (close := difflib.get_close_matches(spellings[0], names, 1, 0.8)):
            raise UsageError(f"the column {close[0]!r} looks like a mistyped {spellings[0]!r}")
        positions.append(names.index(found) if found else None)
    return tuple(positions)


def _picked(cells: Sequence[Any], positions: Iterable[int | None]) -> list[Any]:
    return [cells[at] if at is not None and at < len(cells) else None for at in positions]


def _delimited(text: str, name: str) -> Cells:
    found = find_delimiter(
        text, lambda cells: any(column_name(c) in COLUMNS["path"] for c in cells)
    )
    if found is None:
        raise UsageError(f"{name}: no header row with a `path` column (then `speed` and `output`)")
    rows = read_rows(text, name, *found)
    line, header = next(rows)
    try:
        positions = _positions(tuple(header))
    except UsageError as error:
        raise UsageError(f"{name}, line {line}: {error}") from None
    for line, cells in rows:
        if len(cells) > len(header):
            yield line, f"{len(cells)} cells under {len(header)} columns; quote any {found[0]!r}"
        elif cells != header:  # files that were joined repeat it
            yield line, _picked(cells, positions)


def _json_lines(text: str, name: str) -> Cells:
    for number, line in enumerate(iterate_lines(text), 1):
        try:
            if line.strip():
                row = parse_json(line)
                positions = _positions(tuple(row.keys()))
                if positions[0] is None:
                    raise UsageError("the row has no path")
                yield number, _picked(list(row.values()), positions)
        except UsageError as error:
            yield number, str(error)
        except (ValueError, AttributeError):
            yield number, 'not a JSON object such as {"path": "a.mp3", "speed": 0.8}'


def _parquet(content: bytes, name: str) -> Cells:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        names = file.schema_arrow.names
        wanted = _picked(names, _positions(tuple(names)))
        if wanted[0] is None:
            raise UsageError("it has no `path` column")
        batches = file.iter_batches(columns=[column for column in wanted if column])
        for number, row in enumerate((row for batch in batches for row in batch.to_pylist()), 1):
            path, speed, output, *others = (row.get(column) for column in wanted)
            yield number, (path, _as_typed(speed), output, *map(_as_typed, others))
    except (pa.ArrowException, OSError, UsageError) as error:
        raise UsageError(f"{name}: {first_line(error)}") from None


def _as_typed(cell: Any) -> Any:
    """pandas writes a blank as NaN, and float32 turns 0.8 into 0.800000011920929."""
    if isinstance(cell, float):
        return None if math.isnan(cell) else f"{cell:.7g}"
    return cell
