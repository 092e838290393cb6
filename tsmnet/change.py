"""The ways to ask for a stretch, and how people write them."""

import math
import re
from dataclasses import dataclass

from tsmnet.errors import UsageError
from tsmnet.timemap import TimeMap, check_speed

MAX_SEMITONES = 24
NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Anchors:
    """Moments of the source, and where each should land in the output."""

    source: tuple[float, ...]
    output: tuple[float, ...]
    in_samples: bool = False  # or else in seconds


@dataclass(frozen=True, slots=True)
class Change:
    """A speed, unless `seconds` or `anchors` is given; and a pitch shift on top."""

    speed: float = 1.0
    seconds: float | None = None
    anchors: Anchors | None = None
    semitones: float = 0.0

    def __post_init__(self) -> None:
        if not abs(self.semitones) <= MAX_SEMITONES:
            raise UsageError(
                f"pitch must be within {MAX_SEMITONES} semitones, not {self.semitones:g}"
            )
        if self.seconds is None:
            self._check(self._map(1, 0))

    @property
    def pitch_ratio(self) -> float:
        return float(2 ** (self.semitones / 12))

    @property
    def needs_length(self) -> bool:
        return self.seconds is not None or self.anchors is not None

    def time_map(self, sample_rate: int, samples: int) -> TimeMap:
        """For a source of this length, which matters only if `needs_length`."""
        time_map = self._map(sample_rate, samples)
        self._check(time_map)
        if self.anchors and time_map.source[-1] > samples * 1.01 + sample_rate / 10:
            raise UsageError(
                f"the time map goes on to {time_map.source[-1] / sample_rate:,.2f} s, but the audio"
                f" ends at {samples / sample_rate:,.2f} s"
            )
        return time_map

    def _map(self, sample_rate: int, samples: int) -> TimeMap:
        if self.seconds is not None:
            return TimeMap.through([0, max(1, round(self.seconds * sample_rate))], [0, samples])
        if self.anchors:
            unit = 1 if self.anchors.in_samples else sample_rate
            return TimeMap.through(self.anchors.output, self.anchors.source).scaled(unit, unit)
        return TimeMap.constant(self.speed)

    def _check(self, time_map: TimeMap) -> None:
        for speed in (time_map.speeds.min(), time_map.speeds.max()):
            check_speed(speed)
            try:
                check_speed(speed / self.pitch_ratio)
            except UsageError as error:
                raise UsageError(f"with the pitch shift counted in, the {error}") from None


def parse_number(text: str) -> float | None:
    """With a decimal point or a decimal comma; None if it is not a number."""
    text = text.strip().lower().replace("−", "-")
    if not re.fullmatch(NUMBER, text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def parse_speed(text: str) -> float:
    """`0.8`, `0,8`, `80%`, `1.5x` or `x1.5`."""
    bare = text.strip().lower()
    number = parse_number(bare[:-1] if bare.endswith("%") else bare.strip("x×"))
    if number is None:
        raise UsageError(f"speed {text!r} is not a number such as 0.8, 80% or 1.5x")
    try:
        return check_speed(number / 100 if bare.endswith("%") else number)
    except UsageError as error:
        hint = f"; for a percentage write {number:g}%" if number >= 25 and "%" not in bare else ""
        raise UsageError(f"{error}{hint}") from None


def parse_time(text: str) -> float | None:
    """Seconds from `90`, `90s`, `1:30` or `0:01:30.5`; None if it is none of them."""
    *larger, last = text.strip().lower().removesuffix("s").split(":")
    seconds = parse_number(last)
    if seconds is None or len(larger) > 2 or not all(part.isdecimal() for part in larger):
        return None
    if larger and not 0 <= seconds < 60:
        return None
    return float(seconds + sum(int(part) * 60**n for n, part in enumerate(reversed(larger), 1)))


def parse_tempo_change(text: str) -> float:
    """The speed for `FROM:TO` in beats a minute."""
    old, _, new = (parse_number(part) for part in text.partition(":"))
    if old is None or new is None or old <= 0 or new <= 0:
        raise UsageError(f"--bpm {text}: write two tempos, such as 120:100")
    return check_speed(new / old)
