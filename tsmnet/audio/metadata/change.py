"""What a stretch did, for all that must follow it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime


@dataclass(frozen=True)
class Change:
    retime: Retime
    speed: float  # over the whole
    semitones: float
    source_rate: int
    sample_rate: int
    codec: str = ""  # the output's
    louder_db: float | None = 0  # than the source; None if it changed by an unknown amount
    loop_points: Mapping[int, float] = field(default_factory=dict)  # in seconds of the output
    bpm: float | None = None  # the output's tempo, if one was asked for

    @property
    def cut(self) -> Cut | None:
        return self.retime if isinstance(self.retime, Cut) else None

    def sample(self, place: int) -> int:
        seconds = self.loop_points.get(place, self.retime(place / self.source_rate))
        return round(seconds * self.sample_rate)

    @property
    def whole_semitones(self) -> int | None:
        """None if the pitch lies between the keys."""
        steps = round(self.semitones)
        return steps if abs(self.semitones - steps) < 0.25 else None
