"""The fields of a data set's row: which are times, moved along a map or cut to a segment."""

import ast
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

from tsmnet.errors import UsageError
from tsmnet.labels import pitches
from tsmnet.labels.motion import MILLISECONDS, SAMPLES, SECONDS, TEMPO, UNITS, Move
from tsmnet.text.delimited import field_name
from tsmnet.text.documents import parse_json
from tsmnet.text.numbers import parse_time

Row = dict[str, Any]
Path = tuple[str, ...]  # of names as `field_name` spells them; lists add none
SOURCE, SPEED, PITCH = MADE_FROM = "tsmnet_source", "tsmnet_speed", "tsmnet_pitch"
STARTS, TIMES = ("offset", "start"), ("start", "end", "offset", "duration")
# Words in a field's name.
LENGTH_WORDS = {"duration", "durations", "dur", "length", "len", "num", "n"}
TEMPO_WORDS = {"bpm", "tempo"}
TIME_WORDS = frozenset(
    [
        "time",
        "times",
        "timestamp",
        "timestamps",
        "onset",
        "onsets",
        "offset",
        "offsets",
        "begin",
        "start",
        "starts",
        "end",
        "ends",
        "stop",
        "duration",
        "durations",
        "dur",
        "length",
        "len",
        "seconds",
        "secs",
        "sec",
        "ms",
        "millis",
        "milliseconds",
        "beat",
        "beats",
        "downbeats",
        "boundaries",
        "alignment",
        "alignments",
        "frames",
        "samples",
        "bpm",
        "tempo",
        "t0",
        "t1",
        "xmin",
        "xmax",
    ]
)
PITCH_WORDS = {"pitch", "pitches", "f0", "tonality", "tonic", "chord", "chords", "midi"}
NOTE_FIELDS, CHORD_FIELDS = ("note", "notes", "pitch", "midi"), ("chord", "chords")
DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{2,4})")
THOUSANDS = re.compile(r"\s*[1-9]\d{0,2}[.,]\d{3}\s*")
SLACK = 0.05  # seconds by which a word may overhang its row


@dataclass(frozen=True)
class FieldRules:
    """What the user has said of fields, each by its name or its dotted path."""

    units: tuple[tuple[str, str], ...] = ()
    kept: tuple[str, ...] = ()
    is_relative: bool = False  # times inside a row count from its offset, and not from the file's 0

    @classmethod
    def parse(cls, time_fields: Iterable[str], kept: Iterable[str]) -> "FieldRules":
        """A time field is `NAME` or `NAME:UNIT`."""
        units = {}
        for name, _, unit in (text.partition(":") for text in time_fields):
            if unit and unit.lower() not in UNITS:
                raise UsageError(f"--time-field {name}:{unit}: the units are {', '.join(UNITS)}")
            units[_dotted(name)] = unit.lower() or _unit_by_name(field_name(name))
        if both := sorted(units.keys() & set(kept := [*map(_dotted, kept)])):
            raise UsageError(f"{both[0]} is given as both --time-field and --keep-field")
        return cls(tuple(sorted(units.items())), tuple(sorted(set(kept))))


@lru_cache(maxsize=4096)
def unit_of(rules: FieldRules, path: Path) -> str | None:
    """A time's unit; empty for a field that is kept, and None for one that no rule names."""
    said = dict(rules.units) | dict.fromkeys((*rules.kept, *MADE_FROM), "")
    found = (said[name] for name in (".".join(path), path[-1]) if name in said)
    return next(found, SECONDS if path[-1] in TIMES else None)


def moved_row(row: Any, rules: FieldRules, move: Move, semitones: float = 0) -> Any:
    """Fields that need no change stay the same objects, or equal text."""

    def walk(value: Any, path: Path, origin: float) -> Any:
        if isinstance(value, dict):
            inner = _number(_start_of(value)) or 0 if rules.is_relative and not path else origin
            return {key: one_field(value, key, path, origin, inner) for key in value}
        if isinstance(value, list | tuple):
            return [walk(item, path, origin) for item in value]
        if (embedded := _embedded(value)) is not None:
            new = walk(embedded, path, origin)
            return value if new == embedded else json.dumps(new, ensure_ascii=False)
        return _transposed(value, path[-1], semitones) if semitones and path else value

    def one_field(parent: Row, key: str, above: Path, origin: float, inner: float) -> Any:
        path = (*above, field_name(key))
        if (unit := unit_of(rules, path)) is None:
            return walk(parent[key], path, inner)
        if not unit:
            return parent[key]
        value = _embedded(parent[key]) or parent[key]
        if _holds_rows(value):
            return walk(parent[key], path, inner)
        starts = None
        if not LENGTH_WORDS.isdisjoint(path[-1].split("_")):
            starts = _start_of(parent, rules, above, unit) or 0
        shift = (inner if isinstance(value, list) else origin) * (unit == SECONDS)
        new = _moved_times(value, starts, shift, unit, move)
        return new if value is parent[key] else json.dumps(new, ensure_ascii=False)

    return walk(row, (), 0)


def _moved_times(value: Any, starts: Any, origin: float, unit: str, move: Move) -> Any:
    """With `starts` it is a length. Both may be lists, as Hugging Face stores a list of rows."""
    if isinstance(value, list | tuple):
        are_paired = isinstance(starts, list) and len(starts) == len(value)
        each = starts if are_paired else [None if starts is None else 0] * len(value)
        return [_moved_times(*pair, origin, unit, move) for pair in zip(value, each, strict=True)]
    number = _number(value)
    if isinstance(value, str) and not DATE.match(value):
        has_thousands = unit in (SAMPLES, MILLISECONDS) and THOUSANDS.fullmatch(value)
        if has_thousands or (number is None and any(map(str.isdigit, value))):
            raise UsageError(f"{value[:40]!r} is no plain time; write it as in 1200.5 or 20:00.5")
    if number is None:
        return value
    start = origin + (_number(starts) or 0)
    new = move(start + number, unit) - (move(start, unit) if start else 0)
    is_whole = unit != SECONDS and (isinstance(value, int) or str(value).strip().isdecimal())
    new = round(new) if is_whole else round(new, 6)
    if isinstance(value, timedelta):
        return timedelta(seconds=new)
    if isinstance(value, Decimal):
        return Decimal(new).quantize(value)
    if not isinstance(value, str):
        return new
    if ":" not in value:
        return str(new)
    minutes, milliseconds = divmod(round(new * 1000), 60_000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"


def _transposed(value: Any, name: str, semitones: float) -> Any:
    if name in NOTE_FIELDS and _is_midi_number(value):
        return type(value)(pitches.transposed_number(int(value), semitones))
    if name in NOTE_FIELDS and isinstance(value, str):
        return pitches.transposed_note(value, semitones)
    if name in CHORD_FIELDS and isinstance(value, str):
        return " ".join(pitches.transposed_chord(one, semitones) for one in value.split(" "))
    if name == "key" and _is_musical_key(value):
        return pitches.transposed(value, pitches.whole(semitones))
    return value


def with_origin(row: Row, source: str, speed: float, semitones: float) -> Row:
    """A row that was stretched before still names its first source."""
    return row | {
        SOURCE: row.get(SOURCE) or source,
        SPEED: round(speed * (_number(row.get(SPEED)) or 1), 9),
        PITCH: float(semitones + (_number(row.get(PITCH)) or 0)),
    }


@dataclass
class FieldScan:
    """What rows hold, gathered before any work."""

    rules: FieldRules
    semitones: float = 0
    moved: set[str] = field(default_factory=set)
    unsettled: dict[str, str] = field(default_factory=dict)  # with a value and where it is
    relative_votes: int = 0

    def add(self, row: Any, where: str, *, has_types: bool = False) -> None:
        """With `has_types`, a column of whole numbers is more likely samples than seconds."""
        for path, value in self._leaves(row, ()):
            if (unit := unit_of(self.rules, path)) and _has_number(value):
                is_whole = has_types and unit == SECONDS and _has_number(value, int)
                if not is_whole or not {".".join(path), path[-1]}.isdisjoint(
                    dict(self.rules.units)
                ):
                    self.moved.add(".".join(path))
                    continue
            elif unit or not self._is_doubtful(path[-1], value):
                continue
            self.unsettled.setdefault(".".join(path), f"{str(value)[:40]} in {where}")
        self.relative_votes += relative_vote(row)

    def check(self) -> None:
        if not self.unsettled:
            return
        names = ", ".join(f"{name} ({found})" for name, found in self.unsettled.items())
        first = next(iter(self.unsettled))
        raise UsageError(
            f"these fields may be times or pitches, and would no longer be true: {names}. For each,"
            f" add --time-field {first} to move it (or {first}:ms, {first}:samples or {first}:bpm),"
            f" or --keep-field {first} to leave it as it is"
        )

    def _leaves(self, value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
        value = _embedded(value) or value
        if isinstance(value, dict):
            for key, inner in value.items():
                if unit_of(self.rules, below := (*path, field_name(key))) != "":
                    yield from self._leaves(inner, below)
        elif _holds_rows(value):
            for item in value:
                yield from self._leaves(item, path)
        elif path:
            yield path, value

    def _is_doubtful(self, name: str, value: Any) -> bool:
        words = name.split("_")
        if not TIME_WORDS.isdisjoint(words) and _has_number(value):
            return True
        if self.semitones and not PITCH_WORDS.isdisjoint(words):
            values = value if isinstance(value, list) else [value]
            return any(one not in (None, "") and not _can_transpose(one, name) for one in values)
        # As in ["word", 0.1, 0.4].
        items = value if isinstance(value, list) else ()
        return any(
            isinstance(one, list | tuple) and {str, float} <= set(map(type, one)) for one in items
        )


def relative_vote(row: Any) -> int:
    """1 if the times inside a row can only count from its offset, and -1 if only from 0."""
    if not isinstance(row, dict) or not (span := _span(row)) or not span[0]:
        return 0
    lists = (_as_rows(_embedded(value) or value) or () for value in row.values())
    inner = [found for items in lists for item in items if (found := _span(item))]
    if not inner:
        return 0
    is_early = min(start for start, _ in inner) < span[0] - SLACK
    return is_early - (max(stop for _, stop in inner) > span[1] - span[0] + SLACK)


def cut_rows(
    rows: Sequence[Row], start: float, stop: float, *, is_relative: bool, is_whole: bool = False
) -> Row:
    """A recording's labels for one segment, whose times then count from the segment's start.

    Rows that are about parts of the recording go into the list `segments`.
    """
    parts = [row for row in rows if (span := _span(row)) and _is_a_part(row, span, len(rows))]
    merged: Row = {}
    for row in rows:
        if not any(row is part for part in parts):
            merged |= (
                row if is_whole else {k: _cut_value(k, v, start, stop) for k, v in row.items()}
            )
    cut = (_cut_item(row, start, stop, 0, is_relative=is_relative) for row in parts)
    return merged | ({"segments": [*filter(None, cut)]} if parts else {})


def _is_a_part(row: Row, span: tuple[float, float], rows: int) -> bool:
    """A lone row's `start` is often the clip's place in some longer recording."""
    names = set(map(field_name, row))
    return ("offset" in names and span[0] > 0) or (rows > 1 and not names.isdisjoint(STARTS))


def _cut_value(key: str, value: Any, start: float, stop: float, origin: float = 0) -> Any:
    if field_name(key) == "duration" and _number(value) is not None:
        return round(stop - start, 6)
    found = _embedded(value) or value
    if not (items := _as_rows(found)) or not any(map(_span, items)):
        return value
    kept = [*filter(None, (_cut_item(item, start, stop, origin) for item in items))]
    return (
        {name: [one[name] for one in kept] for name in found} if isinstance(found, dict) else kept
    )


def _cut_item(
    item: Row, start: float, stop: float, origin: float, *, is_relative: bool = False
) -> Row | None:
    if not (span := _span(item)):
        return item
    first, last = (origin + time for time in span)
    if first >= stop or last < start or (last == start and first < last):
        return None
    begin, end = max(first, start) - start, min(last, stop) - start
    times = {"start": begin, "offset": begin, "end": end, "duration": end - begin}
    return {
        key: round(times[name], 6)
        if (name := field_name(key)) in times and _number(value) is not None
        else _cut_value(key, value, start, stop, first if is_relative else origin)
        for key, value in item.items()
    }


def _span(item: Row) -> tuple[float, float] | None:
    times = {field_name(key): _number(value) for key, value in item.items()}
    if (start := _number(_start_of(item))) is None:
        return None
    return start, times.get("end") or start + (times.get("duration") or 0)


def _start_of(
    row: Row, rules: FieldRules | None = None, above: Path = (), unit: str = SECONDS
) -> Any:
    """The value of the field at which a row's length begins."""
    names = {field_name(key): value for key, value in row.items()}
    own = (name for name in names if {"start", "begin", "onset", "offset"} & set(name.split("_")))
    for name in (*STARTS, *(own if rules else ())):
        if name in names and (not rules or unit_of(rules, (*above, name)) == unit):
            return names[name]
    return None


def _as_rows(value: Any) -> list[Row] | None:
    """A list of rows, also if it is stored as a list for each field."""
    if isinstance(value, dict) and value and all(isinstance(v, list) for v in value.values()):
        return [dict(zip(value, one, strict=True)) for one in zip(*value.values(), strict=False)]
    return value if isinstance(value, list) and all(isinstance(v, dict) for v in value) else None


def _holds_rows(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_rows, value))
    return isinstance(value, dict)


def _embedded(value: Any) -> Any:
    """A list or a row inside text, as JSON or as pandas writes it into a CSV. Otherwise None."""
    if isinstance(value, str) and value[:1] + value[-1:] in ("[]", "{}"):
        with suppress(ValueError):
            return parse_json(value)
        with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            return parse_json(json.dumps(ast.literal_eval(value)))
    return None


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        return parse_time(value) if len(value) < 40 else None
    if isinstance(value, timedelta):
        return value.total_seconds()
    is_number = type(value) in (int, float, Decimal) and abs(value) < 1e18 and math.isfinite(value)
    return float(value) if is_number else None


def _has_number(value: Any, kind: type = object) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_number(item, kind) for item in value)
    return isinstance(value, kind) and _number(value) is not None


def _can_transpose(value: Any, name: str) -> bool:
    if name in NOTE_FIELDS:
        return _is_midi_number(value) or bool(pitches.NOTE.fullmatch(str(value)))
    return name in CHORD_FIELDS and isinstance(value, str)


def _is_midi_number(value: Any) -> bool:
    is_whole = type(value) is int or (
        isinstance(value, str) and value.isdecimal() and len(value) < 4
    )
    return is_whole and 0 <= int(value) <= pitches.HIGHEST_NOTE


def _is_musical_key(value: Any) -> bool:
    """A bare letter is more likely a row's name."""
    return isinstance(value, str) and len(value) > 1 and bool(pitches.NAMED.fullmatch(value))


def _dotted(name: str) -> str:
    return ".".join(map(field_name, name.split(".")))


def _unit_by_name(name: str) -> str:
    words = set(name.split("_"))
    if words & {"ms", "millis", "milliseconds"}:
        return MILLISECONDS
    return SAMPLES if words & {"sample", "samples"} else TEMPO if words & TEMPO_WORDS else SECONDS
