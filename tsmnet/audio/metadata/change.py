"""What a stretch did, for all that must follow it."""

from dataclasses import dataclass

from tsmnet.text.retiming import Retime


@dataclass(frozen=True)
class Change:
    retime: Retime
    speed: float  # over the whole
    semitones: float
    source_rate: int
    sample_rate: int

    def sample(self, place: int) -> int:
        return round(self.retime(place / self.source_rate) * self.sample_rate)

    @property
    def whole_semitones(self) -> int | None:
        """None if the pitch lies between the keys."""
        steps = round(self.semitones)
        return steps if abs(self.semitones - steps) < 0.25 else None
