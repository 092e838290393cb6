"""Messages and progress. Text from users is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

LOG_INTERVAL_SECONDS = 10
Report = Callable[[float, str], None]  # how much is done, and a few words about it


def say(text: str) -> None:
    """A result, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def note(text: str) -> None:
    """A remark or a warning, on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """File names may hold escape sequences, and bytes that are not UTF-8."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(c if c.isprintable() or c.isspace() else ascii(c)[1:-1] for c in text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 3600 else f"{seconds / 3600:,.2f} h"


def table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *rows)
    )
    return "".join("  ".join(cells) + "\n" for cells in lines)


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Report]:
    """A bar on a terminal; in a log, a line every few seconds."""
    if not sys.stderr.isatty():
        yield _line_reporter(title, total)
        return
    text = TextColumn("{task.description}", markup=False)
    detail = TextColumn("{task.fields[detail]}", markup=False)
    columns = (text, BarColumn(20), detail, TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(printable(title), total=total, detail="")
        yield lambda done, words: bar.update(task, completed=done, detail=words)


def _line_reporter(title: str, total: float | None) -> Report:
    printed = time.monotonic()
    first: tuple[float, float] | None = None

    def report(done: float, words: str) -> None:
        nonlocal printed, first
        now = time.monotonic()
        first = first or (now, done)
        if now - printed < LOG_INTERVAL_SECONDS:
            return
        printed = now
        if total and done > first[1]:
            left = max(0, total - done) * (now - first[0]) / (done - first[1])
            words += f", {timedelta(seconds=round(left))} left"
        note(f"{title}: {words}")

    return report
