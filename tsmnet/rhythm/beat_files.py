"""Reads beats: Audacity's labels, Sonic Visualiser's exports, and plain lists of times."""

import itertools
import re
import statistics
from collections.abc import Sequence

from tsmnet.errors import UsageError
from tsmnet.paths.base import StoragePath
from tsmnet.text.delimited import column_name
from tsmnet.text.encodings import decode_text, iterate_lines
from tsmnet.text.numbers import parse_time

MOST_BYTES = 4 << 20
TIME_WORDS = {"time", "times", "start", "seconds", "sec", "onset", "timestamp", "position"}
# A gap outside these shares of the usual one is a beat that is missing, or marked twice.
SHORTEST, LONGEST = 0.55, 1.75
LONGEST_BEAT_SECONDS = 6
# Audacity gives a label's frequencies after a backslash. A spreadsheet's #DIV/0! is no comment.
REMARK = re.compile(r"\\|```|#(?![A-Z/0]{3})")
Row = tuple[int, list[str]]  # its line, and its cells


def read_beats(file: StoragePath, option: str) -> tuple[float, ...]:
    if not (found := file.stat()):
        raise UsageError(f"{option} {file}: no such file")
    if found.size > MOST_BYTES:
        raise UsageError(f"{file}: a file of beats may have {MOST_BYTES >> 20} MiB at most")
    return parse_beats(file.read(), str(file))


def parse_beats(content: bytes, name: str) -> tuple[float, ...]:
    """In seconds."""
    text = decode_text(content, name, "replace")  # only its numbers matter
    beats = dict[float, int]()
    for line, cell in _in_layer(text, name) if "<point " in text else _in_rows(text, name):
        if (time := parse_time(cell)) is None or time < 0:
            raise UsageError(
                f"{name}, line {line}: expected a time such as 1.25, not {cell[:40]!r}"
            )
        if time < next(reversed(beats), 0):
            raise UsageError(f"{name}, line {line}: each beat must be later than the one before")
        beats.setdefault(time, line)
    if len(beats) < 2:
        raise UsageError(f"{name}: found fewer than two beats; write one time a line, in seconds")
    _check_gaps(beats, name)
    return tuple(beats)


def _check_gaps(beats: dict[float, int], name: str) -> None:
    usual = statistics.median(b - a for a, b in itertools.pairwise(beats))
    if usual > LONGEST_BEAT_SECONDS:
        raise UsageError(f"{name}: its beats are {usual:,.0f} s apart; are its times in seconds?")
    for before, beat in itertools.pairwise(beats):
        if not SHORTEST < (beat - before) / usual < LONGEST:
            raise UsageError(
                f"{name}, line {beats[beat]}: this beat comes after {beat - before:.3f} s, and most"
                f" after {usual:.3f}; is one missing, or marked twice? A time map takes any gaps"
            )


def _in_layer(text: str, name: str) -> list[tuple[int, str]]:
    """Sonic Visualiser's own format, which counts samples."""
    if not (rate := re.search(r'sampleRate="([1-9]\d{3,6})"', text)):
        raise UsageError(f"{name}: the layer does not say its sample rate; export it as CSV")
    return [
        (number, str(int(frame) / int(rate[1])))
        for number, line in enumerate(iterate_lines(text), 1)
        for frame in re.findall(r'<point [^<>]*?frame="(\d{1,15})"', line)
    ]


def _in_rows(text: str, name: str) -> list[tuple[int, str]]:
    lines = [
        (number, bare)
        for number, line in enumerate(iterate_lines(text), 1)
        if (bare := line.strip().strip("[]").replace('"', "")).strip(",; \t")
        and not REMARK.match(bare)
    ]
    numbered = [line for _, line in lines if line[0].isdigit()]
    separator = _separator(numbered or [line for _, line in lines[-1:]], name)
    rows = [
        (number, [cell.strip() for cell in line.rstrip(",; \t").split(separator)])
        for number, line in lines
    ]
    first = next((at for at, (_, cells) in enumerate(rows) if _has_a_time(cells)), len(rows))
    # What follows a header is no title, even if it is no time either.
    named = [at for at, (_, cells) in enumerate(rows[:first]) if _time_columns(cells)]
    first = named[-1] + 1 if named and len(rows[named[-1]][1]) == len(rows[-1][1]) else first
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    rows = [row for row in rows if row[1] != header]
    if len(rows) == 1:  # all on one line
        return [(rows[0][0], cell) for cell in rows[0][1]]
    column = _column(header, rows)
    return [(number, cells[min(column, len(cells) - 1)]) for number, cells in rows]


def _separator(lines: Sequence[str], name: str) -> str | None:
    """None for spaces. A comma may also be the decimal one."""
    for mark in "\t;|":
        if any(mark in line for line in lines):
            return mark
    pairs = [
        re.fullmatch(r"(\d{1,9})(?:,(\d{1,12}))?(?: +[^,]*|( +\d+,\d+)+.*)?", x) for x in lines
    ]
    if not all(pairs):
        return "," if any("," in line for line in lines) else None
    wholes = [int(found[1]) for found in pairs if found]
    is_rising = all(a < b for a, b in itertools.pairwise(wholes))
    if len(wholes) > 1 and is_rising and all(found and len(found[2] or "") == 1 for found in pairs):
        raise UsageError(
            f"{name}: {lines[0][:20]!r} could be a time, or a time and a label; use decimal points"
        )
    return None


def _has_a_time(cells: list[str]) -> bool:
    """A title such as `120 bpm take` has a number too, but a whole one."""
    times = [cell for cell in cells if parse_time(cell) is not None]
    return len(times) == len(cells) or any(not cell.isdecimal() for cell in times)


def _time_columns(header: list[str]) -> list[int]:
    return [at for at, cell in enumerate(header) if TIME_WORDS & set(column_name(cell).split())]


def _column(header: list[str], rows: Sequence[Row]) -> int:
    if (named := _time_columns(header)) and rows and len(header) == len(rows[0][1]):
        return named[0]
    # Without one, a column of beat numbers or of names may come before the times.
    for at, cells in enumerate(zip(*(cells for _, cells in rows), strict=False)):
        if parse_time(cells[0]) is not None and not all(cell.isdecimal() for cell in cells):
            return at
    return 0
