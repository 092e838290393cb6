"""The ways to ask for a stretch, and how people write them."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

from tsmnet.dsp.timing.time_map import LinearMap, check_speed
from tsmnet.errors import UsageError
from tsmnet.text.numbers import parse_number

MAX_SEMITONES = 24
PACES = ("even", "speech")
TRACKED = "auto"  # for beats that are to be detected


class Pitch(NamedTuple):
    ratio: float
    keeps_formants: bool = False


SAME_PITCH = Pitch(1.0)


@dataclass(frozen=True)
class Anchors:
    """Moments of the source, and where each should land in the output."""

    source: tuple[float, ...]
    output: tuple[float, ...]
    in_samples: bool = False  # or else in seconds


@dataclass(frozen=True)
class Ramp:
    """From the spec's speed to `end`."""

    end: float
    seconds: float | None = None  # of the source; None is all of it


class Passage(NamedTuple):
    """The part of a file that is played, in seconds. A ramp steps from one repeat to the next."""

    start: float = 0
    end: float | None = None
    repeats: int = 1


class SourceTempo(NamedTuple):
    """What is known of it beforehand. The rest is found when the source is opened."""

    bpm: float | None = None
    beats: tuple[float, ...] | str | None = None  # in seconds, or TRACKED; they go onto a grid


@dataclass(frozen=True, slots=True)
class StretchSpec:
    """A speed, unless `seconds` or `anchors` is given; and a pitch shift on top."""

    speed: float = 1.0
    seconds: float | None = None
    anchors: Anchors | None = None
    semitones: float = 0.0
    ramp: Ramp | None = None
    loop: bool = False
    pace: str = "even"
    formants: bool = False
    speed_range: tuple[float, float] | None = None  # that `seconds` may not take the speed out of
    passage: Passage | None = None
    bpm: float | None = None  # of the output
    source_tempo: SourceTempo | None = None  # if the speed is yet to follow from it and `bpm`

    def __post_init__(self) -> None:
        if not isinstance(self.pace, str) or self.pace not in PACES:
            raise UsageError(f"pace must be {' or '.join(PACES)}, not {self.pace!r}")
        if not abs(self.semitones) <= MAX_SEMITONES:
            raise UsageError(
                f"pitch must be within {MAX_SEMITONES} semitones, not {self.semitones:g}"
            )
        if self.seconds is None and self.is_constant:
            check_speed(self.speed)
        elif self.seconds is None:
            self._check(self._map(1, 1))

    @property
    def pitch(self) -> Pitch:
        return Pitch(float(2 ** (self.semitones / 12)), self.formants)

    @property
    def is_constant(self) -> bool:
        return not (self.seconds or self.anchors or self.ramp or self.source_tempo)

    @property
    def is_even(self) -> bool:
        """Whether every moment moves by the same factor."""
        return self.is_constant and self.pace == "even" and not self.passage

    @property
    def is_plain(self) -> bool:
        """Whether it needs to know nothing of what comes later."""
        return self.is_even and not self.loop

    @property
    def can_join(self) -> bool:
        """Whether tracks can be stretched as one sound: none plays round, is padded or is cut."""
        return not (self.loop or self.speed_range or self.passage or self.source_tempo)

    def least_length(self, sample_rate: int) -> int:
        """To which silence fills an output that may not be slowed any further."""
        return round(self.seconds * sample_rate) if self.seconds and self.speed_range else 0

    def stream_map(self, sample_rate: int) -> LinearMap:
        """For a source of unknown length."""
        if self.seconds is not None or (self.ramp and self.ramp.seconds is None):
            raise UsageError("a stream's length is not known; give the ramp its `seconds`")
        return self._map(sample_rate, 0)

    def time_map(self, sample_rate: int, samples: int) -> LinearMap:
        """For a source of this length, which matters unless `is_constant`."""
        time_map = self._map(sample_rate, samples)
        if self.seconds is not None or not self.is_constant:
            self._check(time_map)
        if self.anchors and time_map.source[-1] > samples * 1.01 + sample_rate / 10:
            raise UsageError(
                f"the {'beats go' if self.bpm else 'time map goes'} on to"
                f" {time_map.source[-1] / sample_rate:,.2f} s, but the audio ends at"
                f" {samples / sample_rate:,.2f} s"
            )
        return time_map

    def _map(self, sample_rate: int, samples: int) -> LinearMap:
        if self.seconds is not None:
            length = max(1, round(self.seconds * sample_rate))
            slowest, fastest = self.speed_range or (0, math.inf)
            if not slowest <= samples / length <= fastest:
                return LinearMap.constant(min(max(samples / length, slowest), fastest))
            return LinearMap.through([0, length], [0, samples])
        if self.anchors:
            unit = 1 if self.anchors.in_samples else sample_rate
            return LinearMap.through(self.anchors.output, self.anchors.source).scaled(unit, unit)
        if self.ramp and self.passage and (count := self.passage.repeats) > 1:
            step = (self.ramp.end - self.speed) / (count - 1)
            lengths = (samples / count / (self.speed + step * n) for n in range(count))
            ends = [samples / count * n for n in range(count + 1)]
            return LinearMap.through([0, *itertools.accumulate(lengths)], ends)
        if self.ramp:
            span = samples if self.ramp.seconds is None else self.ramp.seconds * sample_rate
            return LinearMap.ramp(check_speed(self.speed), check_speed(self.ramp.end), span)
        return LinearMap.constant(self.speed)

    def _check(self, time_map: LinearMap) -> None:
        check_speed(time_map.speeds.min())
        check_speed(time_map.speeds.max())


def parse_speed(text: str) -> float:
    """`0.8`, `0,8`, `80%`, `-20%`, `1.5x`, `x1.5` or `25/23.976`."""
    bare = text.strip().lower()
    if (number := _typed_speed(bare)) is None:
        raise UsageError(f"speed {text!r} is not a number such as 0.8, 80% or 1.5x")
    return checked_speed(number) if {"%", "/"}.isdisjoint(bare) else check_speed(number)


def checked_speed(number: float) -> float:
    """`check_speed` for a bare number, which may have been meant as a percentage."""
    try:
        return check_speed(number)
    except UsageError as error:
        hint = f"; for a percentage write {number:g}%" if number >= 25 else ""
        raise UsageError(f"{error}{hint}") from None


def _typed_speed(text: str) -> float | None:
    if "/" in text:
        above, _, below = map(parse_number, text.partition("/"))
        return None if above is None or not below or below < 0 else above / below
    if not text.endswith("%"):
        return parse_number(text.strip("x×"))
    if (percent := parse_number(text[:-1])) is None:
        return None
    return (percent + 100 * text.startswith(("+", "-", "−"))) / 100  # a sign makes it a change


def parse_speeds(text: str) -> tuple[float, Ramp | None]:
    """A speed, or `FROM:TO` for a ramp."""
    start, is_ramp, end = text.partition(":")
    try:
        return parse_speed(start), Ramp(parse_speed(end)) if is_ramp else None
    except UsageError as error:
        raise UsageError(f"in the ramp {text!r}, {error}" if is_ramp else str(error)) from None
