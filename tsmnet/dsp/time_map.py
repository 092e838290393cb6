"""Where in the input each moment of the output comes from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tsmnet.errors import UsageError

MIN_SPEED, MAX_SPEED = 0.05, 8.0
RAMP_LINES = 1000  # each step of speed is then far too small to hear


def check_speed(speed: float) -> float:
    """Refuse a speed outside the limits; a hair beyond them is rounding, and passes."""
    if not (math.isfinite(speed) and MIN_SPEED * 0.9999 <= speed <= MAX_SPEED * 1.0001):
        raise UsageError(f"speed must be from {MIN_SPEED:g} to {MAX_SPEED:g}, not {speed:g}")
    return speed


@dataclass(frozen=True, eq=False)
class SampleMap:
    """A time map in samples: straight lines between anchors. The outer ones go on for ever."""

    output: NDArray[np.float64]
    source: NDArray[np.float64]

    @classmethod
    def constant(cls, speed: float) -> "SampleMap":
        return cls.through([0, 1], [0, check_speed(speed)])

    @classmethod
    def through(cls, output: Sequence[float], source: Sequence[float]) -> "SampleMap":
        """The map through these anchors, which start at (0, 0) and rise on both sides."""
        anchors = np.array([output, source], np.float64)
        if anchors.shape[1] < 2 or anchors[:, 0].any() or not (np.diff(anchors) > 0).all():
            raise UsageError("a time map starts at 0 and needs at least one later, rising anchor")
        return cls(anchors[0], anchors[1])

    @classmethod
    def ramp(cls, start: float, end: float, samples: float) -> "SampleMap":
        """A speed that changes evenly as the output plays, and reaches `end` after `samples`."""
        if start == end or not samples:
            return cls.constant(end)
        length = 2 * samples / (start + end)
        output = np.linspace(0, length, RAMP_LINES + 1)
        source = output * (start + (end - start) * output / (2 * length))
        return cls(np.r_[output, 2 * length], np.r_[source, samples + end * length])

    @cached_property
    def speeds(self) -> NDArray[np.float64]:
        """The speed from each anchor to the next."""
        return np.diff(self.source) / np.diff(self.output)

    @property
    def is_identity(self) -> bool:
        return bool(np.array_equal(self.output, self.source))

    def to_source(self, positions: ArrayLike) -> NDArray[np.float64]:
        line = _line(self.output, positions)
        return self.source[line] + (np.asarray(positions) - self.output[line]) * self.speeds[line]

    def to_output(self, positions: ArrayLike) -> NDArray[np.float64]:
        line = _line(self.source, positions)
        return self.output[line] + (np.asarray(positions) - self.source[line]) / self.speeds[line]

    def speed_at(self, positions: ArrayLike) -> NDArray[np.float64]:
        """The speed at positions of the output."""
        return self.speeds[_line(self.output, positions)]

    def output_length(self, samples: int) -> int:
        return round(float(self.to_output(samples)))

    def scaled(self, output: float, source: float) -> "SampleMap":
        """The same map with each side counted in other samples."""
        return SampleMap(self.output * output, self.source * source)


def _line(anchors: NDArray[np.float64], positions: ArrayLike) -> NDArray[np.intp]:
    return np.asarray(np.searchsorted(anchors[1:-1], np.asarray(positions), side="right"))
