"""From options, as numbers or as typed, to what is to be done; and how messages name them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import (
    Anchors,
    Passage,
    SourceTempo,
    StretchSpec,
    checked_speed,
    parse_speed,
    parse_speeds,
)
from tsmnet.text.numbers import parse_number, parse_time

MOST_REPEATS = 100
SLOWEST_BPM, FASTEST_BPM = 10, 1000  # to reach


class Wording(Enum):
    COMMAND = auto()
    LIBRARY = auto()

    def option(self, argument: str) -> str:
        return f"--{argument.replace('_', '-')}" if self is Wording.COMMAND else argument

    def switched_off(self, argument: str) -> str:
        return f"--no-{argument}" if self is Wording.COMMAND else f"{argument}=False"

    def switch_on(self, argument: str) -> str:
        """Advice to use an option that takes no value."""
        return (
            f"add {self.option(argument)}" if self is Wording.COMMAND else f"pass {argument}=True"
        )


def with_pitch(base: StretchSpec, pitch: float | str | None, wording: Wording) -> StretchSpec:
    flag = wording.option("pitch")
    semitones = parse_number(pitch or "0") if isinstance(pitch, str) else pitch or 0.0
    if semitones is None:
        raise UsageError(f"{flag} {pitch}: write semitones, such as -2 or 0.5")
    if base.formants and pitch is None:
        formants = wording.option("formants")
        raise UsageError(f"{formants} goes with {flag}; a change of speed keeps them anyway")
    return replace(base, semitones=semitones)


def with_speed_range(
    base: StretchSpec, given: Sequence[float] | str | None, wording: Wording
) -> StretchSpec:
    """`SLOWEST:FASTEST`, or the two as a pair. It counts only with a duration."""
    if given is None:
        return base
    flag = wording.option("speed_range")
    if base.loop:
        raise UsageError(f"a loop cannot be padded with silence, and takes no {flag}")
    is_text = isinstance(given, str)
    speeds = [*map(parse_speed, str(given).split(":"))] if is_text else [*map(float, given)]
    if len(speeds) != 2 or speeds[0] > speeds[1]:
        shown = "0.9:1.6" if is_text else "(0.9, 1.6)"
        raise UsageError(f"{flag} {given}: write the slowest and the fastest, such as {shown}")
    return replace(base, speed_range=(checked_speed(speeds[0]), checked_speed(speeds[1])))


def with_passage(
    base: StretchSpec,
    start: float | str | None,
    end: float | str | None,
    repeat: float | None,
    wording: Wording,
) -> StretchSpec:
    if (start, end, repeat) == (None, None, None):
        return base
    first = 0.0 if start is None else _moment(start, wording.option("start"))
    last = None if end is None else _moment(end, wording.option("end"))
    if last is not None and last <= first:
        raise UsageError(f"{wording.option('end')} {end} must be later than the start, {first:g} s")
    if repeat is not None and repeat not in range(1, MOST_REPEATS + 1):
        flag = wording.option("repeat")
        raise UsageError(f"{flag} {repeat:g}: write a whole number from 1 to {MOST_REPEATS}")
    return replace(base, passage=Passage(first, last, int(repeat or 1)))


def _moment(given: float | str, flag: str) -> float:
    seconds = parse_time(given) if isinstance(given, str) else given
    if seconds is None or not 0 <= seconds < 1e9:
        raise UsageError(f"{flag} {given}: write a time such as 64.5 or 1:04.5")
    return seconds


def refuse_beside_a_passage(base: StretchSpec, wording: Wording, **others: object) -> None:
    """The options whose times are those of the whole source."""
    for name in (name for name, value in others.items() if base.passage and value):
        start, end, repeat = map(wording.option, ("start", "end", "repeat"))
        raise UsageError(
            f"{wording.option(name)} takes the whole file, and no {start}, {end} or {repeat}"
        )


def refuse_idle_range(specs: Sequence[StretchSpec], base: StretchSpec, wording: Wording) -> None:
    if base.speed_range and not any(spec.seconds for spec in specs):
        raise UsageError(f"{wording.option('speed_range')} goes with {wording.option('duration')}")


def timed_specs(
    base: StretchSpec,
    wording: Wording,
    *,
    speeds: Sequence[float | str] = (),
    duration: float | str | None = None,
    bpm: Sequence[float | str] | str | None = None,
    anchors: Anchors | None = None,
    beats: tuple[float, ...] | str | None = None,
) -> list[StretchSpec]:
    """One for each output; none if no change of speed is asked for."""
    if sum([bool(speeds), duration is not None, bpm is not None, anchors is not None]) > 1:
        *others, last = map(wording.option, ("speed", "duration", "bpm", "time_map"))
        raise UsageError(f"give only one of {', '.join(others)} and {last}")
    refuse_beside_a_passage(base, wording, time_map=anchors, beats=beats)
    tempos = [] if bpm is None else _tempos(bpm, wording)
    if beats and (speeds or duration is not None or anchors or len(tempos) > 1):
        flags = wording.option("beats"), wording.option("bpm")
        raise UsageError(
            f"{flags[0]} sets the speed; give it alone, or with one tempo as {flags[1]}"
        )
    if duration is not None:
        return [replace(base, seconds=parse_duration(duration, wording))]
    base = replace(base, speed_range=None)
    if anchors is not None:
        return [replace(base, anchors=anchors)]
    if len(tempos) == 2:
        return [replace(base, speed=check_speed(tempos[1] / tempos[0]), bpm=tempos[1])]
    if tempos or beats:
        return [replace(base, bpm=next(iter(tempos), None), source_tempo=SourceTempo(beats=beats))]
    asked = (parse_speeds(s) if isinstance(s, str) else (checked_speed(s), None) for s in speeds)
    return [replace(base, speed=speed, ramp=ramp) for speed, ramp in dict.fromkeys(asked)]


def parse_duration(duration: float | str, wording: Wording) -> float:
    seconds = parse_time(duration) if isinstance(duration, str) else duration
    if seconds is None or not 0 < seconds < math.inf:
        flag = wording.option("duration")
        raise UsageError(f"{flag} {duration}: write a length such as 210 or 3:30")
    return seconds


def _tempos(bpm: Sequence[float | str] | str, wording: Wording) -> list[float]:
    """`TO` or `FROM:TO` in beats a minute, or the same as a list."""
    given = bpm.split(":") if isinstance(bpm, str) else bpm
    tempos = [(parse_number(tempo) or 0) if isinstance(tempo, str) else tempo for tempo in given]
    is_one = len(tempos) == 1 and SLOWEST_BPM <= tempos[0] <= FASTEST_BPM
    if not is_one and (len(tempos) != 2 or not min(tempos) > 0):
        shown = f"{wording.option('bpm')} {':'.join(map(str, given))}"
        raise UsageError(f"{shown}: write the tempo to reach, or two tempos such as 120:100")
    return tempos
