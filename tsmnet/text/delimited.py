"""Rows of CSV and TSV text, as spreadsheets save them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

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


@lru_cache(maxsize=4096)
def field_name(key: object) -> str:
    """`Start Time` and `startTime` are both `start_time`. A unit in brackets stays, but for `s`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(key)).lower())
    is_in_seconds = re.search(r"(?i)[(\[]\s*(s|secs?|seconds)\s*[)\]]", str(key))
    return "_".join(words[:-1] if is_in_seconds else words)


@dataclass(frozen=True)
class Table:
    """Rows under a header, whose cells stay as they were typed."""

    text: str
    name: str
    header: list[str]
    first: int  # the header's line
    dialect: dict[str, Any]

    @classmethod
    def find(
        cls, text: str, name: str, is_header: Callable[[list[str]], bool], suffix: str
    ) -> "Table | None":
        if not (found := find_delimiter(text, is_header)):
            return None
        line = next(itertools.islice(iterate_lines(text), found[1] - 1, None))
        dialect: dict[str, Any] = {
            "delimiter": found[0],
            "skipinitialspace": f"{found[0]} " in line,
        }
        if found[0] == "\t" and suffix == ".tsv" and '"' not in line:
            dialect |= {"quoting": csv.QUOTE_NONE, "quotechar": None}  # as Common Voice has them
        return cls(text, name, _trimmed(next(csv.reader([line], **dialect))), found[1], dialect)

    def rows(self) -> Iterator[tuple[int, dict[str, str] | str]]:
        """By line: each row that is not empty, or what is wrong with it."""
        if len(set(self.header)) < len(self.header):
            raise UsageError(f"{self.name}, line {self.first}: two columns have the same name")
        csv.field_size_limit(max(csv.field_size_limit(), len(self.text)))
        reader = csv.reader(
            itertools.islice(iterate_lines(self.text), self.first, None),
            strict=True,
            **self.dialect,
        )
        width = len(self.header)
        while True:
            line = self.first + reader.line_num + 1
            try:
                cells = next(reader)
            except StopIteration:
                return
            except csv.Error as error:
                if self.first + reader.line_num > line:  # the rows after it would go with it
                    raise UsageError(f"{self.name}, line {line}: a quote is left open") from None
                yield line, f"{error}; write a quote inside quotes twice"
                continue
            if len(filled := _trimmed(cells)) > width:
                delimiter = self.dialect["delimiter"]
                yield line, f"{len(filled)} cells under {width} columns; quote any {delimiter!r}"
            elif filled and filled != self.header and filled != ["```"]:
                yield line, dict(zip(self.header, [*cells, *[""] * width], strict=False))

    def lines(self, header: Sequence[str], rows: Iterable[dict[str, Any]]) -> Iterator[str]:
        """As a clean file has them: with commas, unless it is a TSV."""
        dialect = self.dialect if self.dialect.get("quoting") else {}
        for cells in itertools.chain([header], ([*row.values()] for row in rows)):
            csv.writer(line := io.StringIO(), lineterminator="\n", **dialect).writerow(cells)
            yield line.getvalue()


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
