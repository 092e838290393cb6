"""Rows of CSV and TSV text, as spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator

from tsmnet.errors import UsageError
from tsmnet.text.encodings import iterate_lines

DELIMITERS = "\t;,|"
LINES_BEFORE_HEADER = 20


def find_delimiter(text: str, is_first_row: Callable[[list[str]], bool]) -> tuple[str, int] | None:
    """The delimiter and the line of the first row that fits; titles above it are passed over."""
    for number, line in enumerate(itertools.islice(iterate_lines(text), LINES_BEFORE_HEADER), 1):
        for delimiter in sorted(DELIMITERS, key=lambda candidate: candidate not in line):
            reader = csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)
            if is_first_row(_trimmed(next(reader, []))):
                return delimiter, number
    return None


def read_rows(text: str, name: str, delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts, from line `first` on."""
    lines = itertools.islice(iterate_lines(text), first - 1, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if (cells := _trimmed(cells)) and cells != ["```"]:  # as pasted from Markdown
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise UsageError(f"{name}, line {line}: {error}; is a quote left open?") from None


def column_name(cell: str) -> str:
    """`File Path`, `file_path` and `file-path (s)` are all `file path`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"\(.*\)|\[.*\]", "", cell.lower())))


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
