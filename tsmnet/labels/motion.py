"""Where a stretch takes a label's value."""

from collections.abc import Callable
from dataclasses import dataclass

from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import UsageError

SECONDS, MILLISECONDS, SAMPLES, TEMPO = UNITS = "s", "ms", "samples", "bpm"
Move = Callable[[float, str], float]  # of a value and its unit
OVERHANG = 1.0  # seconds by which a label may outlast its audio


@dataclass(frozen=True)
class Motion:
    time_map: LinearMap  # in seconds
    source_seconds: float
    source_rate: int
    output_rate: int

    @property
    def speed(self) -> float:
        """The mean."""
        if len(self.time_map.speeds) == 1:
            return round(float(self.time_map.speeds[0]), 9)
        return round(self.source_seconds / float(self.time_map.to_output(self.source_seconds)), 9)

    def __call__(self, value: float, unit: str) -> float:
        if unit == TEMPO:
            return value * self.speed
        before, after = {SECONDS: (1, 1), MILLISECONDS: (1000, 1000)}.get(
            unit, (self.source_rate, self.output_rate)
        )
        # At one speed, any unit scales alike. Along a map, a wrong one would land anywhere.
        if len(self.time_map.speeds) > 1 and value / before > self.source_seconds + OVERHANG:
            raise past_the_end(value, unit)
        return float(self.time_map.to_output(value / before)) * after


def at_speed(speed: float) -> Move:
    """For all but samples, whose rate may change."""
    return lambda value, unit: value * speed if unit == TEMPO else value / speed


def past_the_end(value: float, unit: str) -> UsageError:
    return UsageError(
        f"the time {value:g} {unit} lies past the end of the audio; is that its unit?"
    )
