"""Time maps as files: CSV of seconds, or Rubber Band's pairs of sample numbers."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tsmnet.dsp.timing.time_map import LinearMap, check_speed
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import Anchors
from tsmnet.text.delimited import column_name, find_delimiter, read_rows
from tsmnet.text.encodings import decode_text
from tsmnet.text.numbers import parse_time

SOURCE_WORDS = {"source", "input", "in", "from", "original", "src", "old"}
OUTPUT_WORDS = {"output", "target", "out", "to", "stretched", "dest", "destination", "dst", "new"}
FEWEST_SAMPLES = 2000  # a map that ends sooner was surely meant in seconds
MOST_BYTES = 8 << 20  # about 300,000 rows
SIGNATURE = "# Written by tsmnet; times are in seconds"
Pairs = Iterator[tuple[int, list[str]]]


def time_map_text(time_map: LinearMap, seconds: float, seal: str) -> str:
    """A map in seconds, up to the end of a source of this length."""
    inside = time_map.source[(time_map.source > 0) & (time_map.source < seconds - 1e-4)]
    source = np.r_[0, inside, seconds]
    rows = np.c_[source, time_map.to_output(source)].tolist()
    return f"{SIGNATURE}; {seal}\nsource,output\n" + "".join(f"{a:.9f},{b:.9f}\n" for a, b in rows)


def check_time_map_size(size: int, name: str) -> None:
    """Before it is read."""
    if size > MOST_BYTES:
        raise UsageError(f"{name}: a time map may have {MOST_BYTES >> 20} MiB at most")


def read_time_map(file: Path) -> Anchors:
    with file.open("rb") as opened:
        return parse_time_map(opened.read(MOST_BYTES + 1), str(file))


def parse_time_map(content: bytes, name: str) -> Anchors:
    check_time_map_size(len(content), name)
    text = decode_text(content, name, "replace")  # only its numbers matter
    text = re.sub(r"(?m)^[ \t]*#(?![A-Z/0]{3,}[!?,;\t]).*$", "", text)  # but #DIV/0! is no comment
    in_samples = bool(re.search(r"(?m)^ *\d+ +\d+ *$", text))
    source, output = [0.0], [0.0]
    for line, cells in _sample_pairs(text) if in_samples else _second_pairs(text, name):
        times = [parse_time(cell) for cell in cells]
        if len(times) != 2 or times[0] is None or times[1] is None:
            unit = "sample numbers" if in_samples else "times in seconds"
            raise UsageError(f"{name}, line {line}: expected two {unit}, not {cells}")
        if times == [source[-1], output[-1]]:
            continue
        try:
            if times[0] <= source[-1] or times[1] <= output[-1]:
                raise UsageError("both times must be later than those before, and start at 0, 0")
            check_speed((times[0] - source[-1]) / (times[1] - output[-1]))
        except UsageError as error:
            raise UsageError(f"{name}, line {line}: {error}") from None
        source.append(times[0])
        output.append(times[1])
    if len(source) < 2:
        raise UsageError(f"{name}: found no rows such as `10,12.5` (source and output, in seconds)")
    if in_samples and source[-1] < FEWEST_SAMPLES:
        raise UsageError(
            f"{name}: numbers separated by spaces are sample numbers, and these are too small;"
            " separate seconds with a comma"
        )
    return Anchors(tuple(source), tuple(output), in_samples)


def _sample_pairs(text: str) -> Pairs:
    rows = [(line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip()]
    start = next(index for index, (_, cells) in enumerate(rows) if cells[0][0].isdigit())
    for line, cells in rows[start:]:
        yield line, cells if all(cell.isdecimal() for cell in cells) else [" ".join(cells)]


def _second_pairs(text: str, name: str) -> Pairs:
    found = find_delimiter(text, lambda cells: bool(_columns(cells)) or _starts_with_time(cells))
    if found is None:
        return
    columns = None
    for line, cells in read_rows(text, name, *found):
        if named := _columns(cells):
            columns = named
            width = len(cells)
        elif columns and max(columns) < len(cells) <= width:
            yield line, [cells[column] for column in columns]
        else:
            yield line, cells


def _starts_with_time(cells: list[str]) -> bool:
    return len(cells) > 1 and parse_time(cells[0]) is not None


def _columns(cells: list[str]) -> tuple[int, int] | None:
    """Where a header has the source's and the output's time."""
    words = [set(column_name(cell).split()) for cell in cells]
    source = [i for i, w in enumerate(words) if w & SOURCE_WORDS and not w & OUTPUT_WORDS - {"to"}]
    output = [i for i, w in enumerate(words) if w & OUTPUT_WORDS and i not in source]
    return (source[0], output[0]) if source and output else None
