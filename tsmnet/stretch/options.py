"""From the command's options, which `stretch_file` shares, to what is to be done."""

from collections.abc import Sequence
from dataclasses import replace

from tsmnet.errors import UsageError
from tsmnet.stretch.spec import Anchors, StretchSpec, parse_speeds, parse_tempo_change
from tsmnet.text.numbers import parse_number, parse_time


def base_spec(pitch: str | None, *, loop: bool, pace: str, formants: bool) -> StretchSpec:
    """What goes on top of any change of speed."""
    if (semitones := parse_number(pitch or "0")) is None:
        raise UsageError(f"--pitch {pitch}: write semitones, such as -2 or 0.5")
    if formants and pitch is None:
        raise UsageError("--formants goes with --pitch; a change of speed keeps them anyway")
    return StretchSpec(semitones=semitones, loop=loop, pace=pace, formants=formants)


def timed_specs(
    base: StretchSpec,
    *,
    speeds: Sequence[str] = (),
    duration: str | None = None,
    bpm: str | None = None,
    anchors: Anchors | None = None,
) -> list[StretchSpec]:
    """One for each output; none if no change of speed is asked for."""
    if sum([bool(speeds), duration is not None, bpm is not None, anchors is not None]) > 1:
        raise UsageError("give only one of --speed, --duration, --bpm and --time-map")
    if duration is not None:
        if (seconds := parse_time(duration) or 0) <= 0:
            raise UsageError(f"--duration {duration}: write a length such as 210 or 3:30")
        return [replace(base, seconds=seconds)]
    if anchors is not None:
        return [replace(base, anchors=anchors)]
    if bpm is not None:
        return [replace(base, speed=parse_tempo_change(bpm))]
    asked = dict.fromkeys(map(parse_speeds, speeds))
    return [replace(base, speed=speed, ramp=ramp) for speed, ramp in asked]
