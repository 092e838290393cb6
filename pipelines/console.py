"""Messages and progress. Text from users is never read as markup."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from unicodedata import category

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

from tsmnet.text.secrets import without_secrets

LOG_INTERVAL_SECONDS = 10
Report = Callable[[float, str], None]  # how much is done, and a few words about it


def say(*lines: str) -> None:
    """A result, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print(_shown(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def say_json(document: object, indent: int | None = None) -> None:
    """For a program: valid whatever the names in it hold."""
    print(json.dumps(_plain(document), indent=indent), flush=True)


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {without_secrets(str(key)): _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return without_secrets(value) if isinstance(value, str) else value


def note(*lines: str) -> None:
    """A remark or a warning, on standard error."""
    print(_shown(lines), file=sys.stderr, flush=True)


def _shown(lines: Iterable[str]) -> str:
    return without_secrets("\n".join(map(printable, lines)))


def printable(text: str) -> str:
    """File names may hold line breaks, escape sequences, and bytes that are not UTF-8."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or c == "\t" or category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 3600 else f"{seconds / 3600:,.2f} h"


def table(header: list[str], rows: list[list[str]]) -> list[str]:
    grid = Table(box=None, pad_edge=False)
    for number, title in enumerate(header):
        grid.add_column(Text(printable(title)), justify="right" if number else "left")
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    # So wide that no line wraps, whatever the terminal: logs and scripts read these too.
    lines = Console(width=1 << 16).render_lines(grid, pad=False)
    return [*("".join(part.text for part in line) for line in lines), ""]


@dataclass
class Activity:
    """The work that a progress bar stands for."""

    title: str
    total: float | None
    done: float = 0
    words: str = ""
    first: tuple[float, float] | None = None  # when the first report came, and its `done`
    pace: float | None = None  # a second, if the workers measure it; restarts would distort ours
    failures: int = 0

    def update(self, done: float, words: str) -> None:
        self.first = self.first or (time.monotonic(), done)
        self.done = done
        self.words = words

    @property
    def per_second(self) -> float | None:
        if self.pace or not self.first or self.done <= self.first[1]:
            return self.pace
        return (self.done - self.first[1]) / max(1e-3, time.monotonic() - self.first[0])

    @property
    def seconds_left(self) -> float | None:
        speed = self.per_second
        return max(0, self.total - self.done) / speed if self.total and speed else None

    @property
    def described(self) -> str:
        left = self.seconds_left
        return ", ".join(
            filter(None, [self.words, "" if left is None else f"{time_span(left)} left"])
        )


_activities: list[Activity] = []


def current_activity() -> Activity | None:
    """The innermost. `tsmnet status` sees it through the lease, and Prometheus through Ray."""
    return next(reversed(_activities), None)


def time_span(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Report]:
    """A bar on a terminal; in a log, a line every few seconds."""
    activity = Activity(title, total)
    _activities.append(activity)
    try:
        with (_bar if sys.stderr.isatty() else _lines)(activity) as report:
            yield report
    finally:
        _activities.remove(activity)


@contextmanager
def _bar(activity: Activity) -> Iterator[Report]:
    def report(done: float, words: str) -> None:
        activity.update(done, words)
        bar.update(task, completed=done, detail=activity.described)

    text = TextColumn("{task.description}", markup=False)
    detail = TextColumn("{task.fields[detail]}", markup=False)
    columns = (text, BarColumn(20), detail)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(printable(activity.title), total=activity.total, detail="")
        yield report


@contextmanager
def _lines(activity: Activity) -> Iterator[Report]:
    printed = time.monotonic()

    def report(done: float, words: str) -> None:
        nonlocal printed
        activity.update(done, words)
        if time.monotonic() - printed >= LOG_INTERVAL_SECONDS:
            printed = time.monotonic()
            note(f"{activity.title}: {activity.described}")

    yield report
