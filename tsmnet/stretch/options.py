"""From options, as numbers or as they are typed, to what is to be done."""

import math
from collections.abc import Sequence
from dataclasses import replace

from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import Anchors, StretchSpec, checked_speed, parse_speeds
from tsmnet.stretch.wording import Wording
from tsmnet.text.numbers import parse_number, parse_time


def with_pitch(base: StretchSpec, pitch: float | str | None, wording: Wording) -> StretchSpec:
    flag = wording.option("pitch")
    semitones = parse_number(pitch or "0") if isinstance(pitch, str) else pitch or 0.0
    if semitones is None:
        raise UsageError(f"{flag} {pitch}: write semitones, such as -2 or 0.5")
    if base.formants and pitch is None:
        formants = wording.option("formants")
        raise UsageError(f"{formants} goes with {flag}; a change of speed keeps them anyway")
    return replace(base, semitones=semitones)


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
        return [replace(base, seconds=_seconds(duration, wording))]
    if anchors is not None:
        return [replace(base, anchors=anchors)]
    if bpm is not None:
        return [replace(base, speed=_speed_between(bpm, wording))]
    asked = (parse_speeds(s) if isinstance(s, str) else (checked_speed(s), None) for s in speeds)
    return [replace(base, speed=speed, ramp=ramp) for speed, ramp in dict.fromkeys(asked)]


def _seconds(duration: float | str, wording: Wording) -> float:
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
