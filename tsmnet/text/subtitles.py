"""Retimes SRT, WebVTT, ASS and LRC. Libraries rewrite whole files; here only times change."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tsmnet.errors import UsageError
from tsmnet.text.encodings import iterate_lines
from tsmnet.text.numbers import Retime

CLOCK = r"(?:(\d{1,4}):)?(\d{1,2}):(\d{1,2})(?:([,.:])(\d{1,9}))?"
TIMING = re.compile(
    rf"(\s*)(?P<start>{CLOCK})(?P<arrow>\s*-+>\s*)(?P<end>{CLOCK})(?P<rest>\s.*|)", re.DOTALL
)
# A tool that shifts cues can move one to before the start.
BEFORE_ZERO = re.compile(rf"(^\s*|>\s*)-({CLOCK})(?=\s*-+>|\s|$)")
INLINE = re.compile(rf"(?<=<){CLOCK}(?=>)")
EVENT = re.compile(r"\s*(dialogue|comment|picture|sound|movie|command)\s*:", re.IGNORECASE)
OVERRIDE = re.compile(r"\\(k[fo]?|K)(\d{1,6})|\\(fade?|move|t)\(([-\d., ]*)")
# By name and number of arguments: those that count milliseconds from the event's start.
TIMED_ARGUMENTS = {
    ("t", 2): (0, 1),
    ("t", 3): (0, 1),
    ("move", 6): (4, 5),
    ("fade", 7): (3, 4, 5, 6),
}
TIME = r"(\d{1,5}):(\d{1,2})(?:([.:,])(\d{1,3}))?"
LINE = re.compile(rf"(?<![^\r\n\ufeff])((?:[ \t]*+\[{TIME}\])++)(?P<words>[^\r\n]*)")
WORD = re.compile(rf"<{TIME}>")
OFFSET = re.compile(r"\[offset: *([-+]?\d{1,9}) *\]", re.IGNORECASE)  # by which all come earlier
LENGTH = re.compile(rf"(?<![^\r\n\ufeff])\[length: *{TIME} *\]", re.IGNORECASE)


def retime_cues(text: str, retime: Retime, *, is_vtt: bool) -> Iterator[str]:
    """A cue's times come first in its block, or after its number or name."""
    place, before, cues = 0, "", 0
    for number, line in enumerate(iterate_lines(text), 1):
        follows_name = before.isdecimal() or (place == 1 and not TIMING.fullmatch(before))
        if place == 0 or follows_name:
            line = BEFORE_ZERO.sub(_at_zero, line) if "->" in line else line
        if (place == 0 or follows_name) and (found := TIMING.fullmatch(line)):
            start, end = (_moved(found[edge], retime, 3) for edge in ("start", "end"))
            yield f"{found[1]}{start}{found['arrow']}{end}{found['rest']}"
            cues += 1
        elif (place == 0 or follows_name) and re.match(r"\s*-?\d[\d:;,. ]*-+ ?>", line):
            raise UsageError(f"line {number}: expected times such as 00:01:02,500 --> 00:01:04,000")
        else:
            yield INLINE.sub(lambda time: _moved(time[0], retime, 3), line) if is_vtt else line
        before = line.strip()
        place = place + 1 if before else 0
    if not cues and text.strip() and not (is_vtt and text.startswith("WEBVTT")):
        raise UsageError("found no times such as 00:01:02,500 --> 00:01:04,000")


class Event(NamedTuple):
    """A timed line of ASS or SSA."""

    head: str
    cells: list[str]
    edges: list[tuple[int, str]]  # the cell and the text of its start and its end

    @property
    def span(self) -> tuple[float, float]:
        return seconds_of(self.edges[0][1]), seconds_of(self.edges[1][1])

    def retimed(self, retime: Retime) -> str:
        cells = [*self.cells]
        for index, time in self.edges:
            cells[index] = cells[index].replace(time, _moved(time, retime, 2))
        cells[-1] = retime_overrides(cells[-1], *self.span, retime)
        return self.head + ",".join(cells)


def retime_events(text: str, retime: Retime) -> Iterator[str]:
    return (line if isinstance(line, str) else line.retimed(retime) for line in events_in(text))


def events_in(text: str) -> Iterator[Event | str]:
    """Every line of ASS or SSA."""
    columns, section = ["layer", "start", "end", *[""] * 7], ""
    for number, line in enumerate(iterate_lines(text), 1):
        bare = line.strip().lower()
        head, colon, rest = line.partition(":")
        if re.fullmatch(r"\[[a-z4+ ]+\]", bare):
            section = bare
        if section == "[events]" and head.strip().lower() == "format":
            columns = [name.strip().lower() for name in rest.split(",")]
        if section != "[events]" or not EVENT.match(line):
            yield line
            continue
        cells = rest.split(",", len(columns) - 1)
        times = {
            n: (i, cell.strip()) for i, (n, cell) in enumerate(zip(columns, cells, strict=False))
        }
        edges = [times.get(name, (0, "")) for name in ("start", "end")]
        if not all(re.fullmatch(CLOCK, time) for _, time in edges):
            raise UsageError(f"line {number}: expected a start and an end such as 0:01:02.50")
        yield Event(head + colon, cells, edges)
    if "[events]" not in text.lower():
        raise UsageError("it has no [Events] section")


def retime_overrides(text: str, start: float, end: float, retime: Retime) -> str:
    """An event's karaoke, fades and movements, whose times count from its own."""
    sung = 0

    def after(seconds: float) -> float:
        return retime(start + seconds) - retime(start)

    def moved(tag: re.Match[str]) -> str:
        nonlocal sung
        if tag[1]:
            before, sung = sung, sung + int(tag[2])
            return f"\\{tag[1]}{round(100 * after(sung / 100)) - round(100 * after(before / 100))}"
        values = tag[4].split(",")
        count = sum(bool(value.strip()) for value in values)
        is_fade = tag[3].startswith("fad") and count == 2
        for index in (0, 1) if is_fade else TIMED_ARGUMENTS.get((tag[3], count), ()):
            if re.fullmatch(r" *\d{1,9} *", values[index]):
                old = int(values[index]) / 1000
                new = retime(end) - retime(end - old) if is_fade and index else after(old)
                values[index] = values[index].replace(values[index].strip(), str(round(1000 * new)))
        return f"\\{tag[3]}({','.join(values)}"

    return re.sub(r"\{[^{}]*\}", lambda block: OVERRIDE.sub(moved, block[0]), text)


def _at_zero(found: re.Match[str]) -> str:
    return found[1] + re.sub(r"\d", "0", found[2])


def _parts(time: str) -> tuple[str, ...]:
    found = re.fullmatch(CLOCK, time)
    assert found
    return found.groups("")


def seconds_of(time: str) -> float:
    hours, minutes, seconds, _, fraction = _parts(time)
    return 3600 * int(hours or 0) + 60 * int(minutes) + float(f"{seconds}.{fraction}0")


def _moved(time: str, retime: Retime, digits: int) -> str:
    """Spelled as it was, with at least these digits after the point."""
    hours, _, _, point, fraction = _parts(time)
    digits = max(digits, len(fraction))
    old, new = (round(10**digits * t) for t in (seconds_of(time), retime(seconds_of(time))))
    if old == new:
        return time
    whole, part = divmod(new, 10**digits)
    head = f"{whole // 3600:0{len(hours) or 2}d}:" if hours or whole >= 3600 else ""
    return f"{head}{whole // 60 % 60:02d}:{whole % 60:02d}{point or '.'}{part:0{digits}d}"


def lyrics_offset(text: str) -> float:
    found = OFFSET.search(text)
    return int(found[1]) / 1000 if found else 0


def lyric_time(time: re.Match[str]) -> float:
    minutes, seconds, _, fraction = time.groups("")
    return 60 * int(minutes) + float(f"{seconds}.{fraction}0")


def retime_lyrics(text: str, retime: Retime) -> str:
    """Text without times comes back as it is, and so does a time among a line's words."""
    offset = lyrics_offset(text)

    def moved(time: re.Match[str], offset: float = offset) -> str:
        minutes, seconds, point, fraction = time.groups("")
        old = lyric_time(time)
        new = max(0, retime(old - offset) + offset)
        if abs(new - old) < 1e-4:
            return time[0]
        digits = max(2, len(fraction))
        whole, part = divmod(round(new * 10**digits), 10**digits)
        spelled = f"{whole // 60:0{len(minutes)}d}:{whole % 60:02d}{point or '.'}{part:0{digits}d}"
        return time[0].replace(f"{minutes}:{seconds}{point}{fraction}", spelled)

    text = LENGTH.sub(lambda length: moved(length, 0), text)
    return LINE.sub(
        lambda line: re.sub(TIME, moved, line[1]) + WORD.sub(moved, line["words"]), text
    )
