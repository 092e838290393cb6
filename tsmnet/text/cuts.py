"""Follows a passage: what lies outside it goes, and what lies inside comes once for each repeat."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from tsmnet.errors import UsageError
from tsmnet.text import subtitles
from tsmnet.text.cue_sheets import FRAMES, INDEX, retime_cue_sheet
from tsmnet.text.encodings import iterate_lines
from tsmnet.text.numbers import Retime

Entry = TypeVar("Entry")
Timed = tuple[float, float, Entry]  # from when to when, in seconds of the source
LEAST_SECONDS = 0.005  # less of an entry is the rounding of its times
TRACK = re.compile(r"(?im)^(?=[ \t]*track[ \t])")


@dataclass(frozen=True)
class Cut:
    """A `Retime` for a passage. By itself it gives the times of the first repeat."""

    start: float
    seconds: float  # of the source, in one repeat
    repeats: int
    to_output: Retime  # of the repeats, end to end
    played: Retime = float  # from a time as the source's file stamps it

    def __call__(self, time: float, repeat: int = 0) -> float:
        inside = min(max(self.played(time) - self.start, 0), self.seconds)
        return self.to_output(repeat * self.seconds + inside)

    @property
    def takes(self) -> list[Retime]:
        """One for each repeat. Times outside the passage go to its ends."""
        return [partial(self, repeat=repeat) for repeat in range(self.repeats)]

    def holds(self, start: float, end: float) -> bool:
        """Whether any of this span is played."""
        return self(end) - self(start) > LEAST_SECONDS

    def followed(self, entries: Sequence[Timed[Entry]]) -> Iterator[tuple[Entry, Retime]]:
        kept = [entry for start, end, entry in entries if self.holds(start, end)]
        return ((entry, take) for take in self.takes for entry in kept)


def cut_cues(text: str, cut: Cut, *, is_vtt: bool) -> Iterator[str]:
    """Of SRT and WebVTT. Numbers and names must not repeat, so the cues are numbered anew."""
    retimed = partial(subtitles.retime_cues, is_vtt=is_vtt)
    newline, blocks = _newline(text), [list[str]()]
    for line in retimed(text, float):  # which checks it
        blocks += [[]] * bool(subtitles.TIMING.fullmatch(line))
        blocks[-1].append(line)
    for block in blocks[:-1]:  # each ends with the next one's number or name
        last = block[-1].strip() if block else ""
        if last.isdecimal() or (last and len(block) > 1 and not block[-2].strip()):
            block.pop()
    head, *cues = ("".join(block).rstrip("\0\r\n") for block in blocks)
    yield head + 2 * newline if head else ""
    timings = (found for cue in cues if (found := subtitles.TIMING.fullmatch(cue)))
    seconds = subtitles.seconds_of
    timed = [(seconds(found["start"]), seconds(found["end"]), found[0]) for found in timings]
    for number, (cue, take) in enumerate(cut.followed(timed), 1):
        yield from (f"{number}{newline}", *retimed(cue, take), 2 * newline)


def cut_events(text: str, cut: Cut) -> Iterator[str]:
    """Of ASS and SSA."""
    lines, newline = [*subtitles.events_in(text)], _newline(text)
    events = [(*line.span, line) for line in lines if isinstance(line, subtitles.Event)]
    first = events[0][2] if events else None
    for line in lines:
        if isinstance(line, str):
            yield line
        elif line is first:
            yield from (
                e.retimed(take).rstrip("\r\n") + newline for e, take in cut.followed(events)
            )


def cut_lyrics(text: str, cut: Cut) -> str:
    """Text without times comes back as it is."""
    offset, starts, others = subtitles.lyrics_offset(text), [], []
    for line in iterate_lines(text):
        if found := subtitles.LINE.search(line):
            for stamp in re.finditer(subtitles.TIME, found[1]):
                starts.append(
                    (subtitles.lyric_time(stamp) - offset, f"[{stamp[0]}]{found['words']}")
                )
        elif not (subtitles.OFFSET.search(line) or subtitles.LENGTH.search(line)):
            others.append(line.rstrip("\r\n"))
    lines = (
        subtitles.retime_lyrics(line, _after(take, offset))
        for line, take in cut.followed(_until_the_next(starts))
    )
    return "".join(line + _newline(text) for line in [*others, *lines]) if starts else text


def cut_cue_sheet(text: str, name: str, cut: Cut) -> Iterator[str]:
    """Of a sheet for one file, which gets this `name`. A track keeps only its start."""
    [*retime_cue_sheet(text, [(name, float)])]  # which checks it
    head, *tracks = TRACK.split(text.rstrip() + _newline(text))
    starts = []
    for track in tracks:
        lines = [(line, INDEX.fullmatch(line)) for line in iterate_lines(track)]
        if not (firsts := [index for _, index in lines if index and int(index[1].split()[1]) == 1]):
            raise UsageError("a TRACK has no INDEX 01")
        minutes, seconds, frames = map(int, firsts[0].group(2, 3, 4))
        kept = "".join(line for line, index in lines if index in (None, firsts[0]))
        starts.append((60 * minutes + seconds + frames / FRAMES, kept))
    yield from retime_cue_sheet(head, [(name, cut)])
    for number, (track, take) in enumerate(cut.followed(_until_the_next(starts)), 1):
        numbered = re.sub(r"\d+", f"{number:02d}", track, count=1)
        yield from [*retime_cue_sheet(f"FILE a WAVE\n{numbered}", [(name, take)])][1:]


def _until_the_next(starts: list[tuple[float, Entry]]) -> list[Timed[Entry]]:
    """Entries with the same start, such as a line and its translation, end together."""
    times = sorted({start for start, _ in starts})
    ends = dict(zip(times, [*times[1:], math.inf], strict=False))
    return [(start, ends[start], entry) for start, entry in sorted(starts, key=lambda one: one[0])]


def _after(take: Retime, offset: float) -> Callable[[float], float]:
    return lambda time: take(time - offset)


def _newline(text: str) -> str:
    return "\r\n" if "\r\n" in text else "\n"
