"""From options, as numbers or as typed, to what is to be done; and how messages name them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import Anchors, StretchSpec, checked_speed, parse_speed, parse_speeds
from tsmnet.text.numbers import parse_number, parse_time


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
) -> list[StretchSpec]:
    """One for each output; none if no change of speed is asked for."""
    if sum([bool(speeds), duration is not None, bpm is not None, anchors is not None]) > 1:
        *others, last = map(wording.option, ("speed", "duration", "bpm", "time_map"))
        raise UsageError(f"give only one of {', '.join(others)} and {last}")
    if duration is not None:
        return [replace(base, seconds=parse_duration(duration, wording))]
    base = replace(base, speed_range=None)
    if anchors is not None:
        return [replace(base, anchors=anchors)]
    if bpm is not None:
        return [replace(base, speed=_speed_between(bpm, wording))]
    asked = (parse_speeds(s) if isinstance(s, str) else (checked_speed(s), None) for s in speeds)
    return [replace(base, speed=speed, ramp=ramp) for speed, ramp in dict.fromkeys(asked)]


def parse_duration(duration: float | str, wording: Wording) -> float:
    seconds = parse_time(duration) if isinstance(duration, str) else duration
    if seconds is None or not 0 < seconds < math.inf:
        flag = wording.option("duration")
        raise UsageError(f"{flag} {duration}: write a length such as 210 or 3:30")
    return seconds


def _speed_between(bpm: Sequence[float | str] | str, wording: Wording) -> float:
    """`FROM:TO` in beats a minute, or the two as a pair."""
    given = bpm.split(":") if isinstance(bpm, str) else bpm
    tempos = [(parse_number(tempo) or 0) if isinstance(tempo, str) else tempo for tempo in given]
    if len(tempos) != 2 or not min(tempos) > 0:
        shown = ":".join(map(str, given))
        raise UsageError(f"{wording.option('bpm')} {shown}: write two tempos, such as 120:100")
    return check_speed(tempos[1] / tempos[0])
