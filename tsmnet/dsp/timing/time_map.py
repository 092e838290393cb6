"""Where in the input each moment of the output comes from."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tsmnet.errors import UsageError

MIN_SPEED, MAX_SPEED = 0.05, 8.0
KEPT_ANCHORS = 10_000  # of a map that unfolds; many minutes more than any model looks back
RAMP_LINES = 1000  # each step of speed is then far too small to hear


def check_speed(speed: float) -> float:
    """Refuse a speed outside the limits; a hair beyond them is rounding, and passes."""
    if not (math.isfinite(speed) and MIN_SPEED * 0.9999 <= speed <= MAX_SPEED * 1.0001):
        raise UsageError(f"speed must be from {MIN_SPEED:g} to {MAX_SPEED:g}, not {speed:g}")
    return speed


class SampleMap(Protocol):
    """A time map in samples. Positions are in the output, and places in the source; both rise."""

    def to_source(self, positions: Any) -> np.ndarray: ...

    def to_output(self, places: Any) -> np.ndarray: ...

    def speed_at(self, positions: Any) -> np.ndarray: ...

    def source_at(self, positions: Any) -> NDArray[np.int64]:
        """`to_source` in whole samples."""
        return np.rint(self.to_source(positions)).astype(np.int64)

    def position_of(self, places: Any) -> NDArray[np.int64]:
        """`to_output` in whole samples."""
        return np.rint(self.to_output(places)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class LinearMap(SampleMap):
    """Straight lines between anchors. The outer ones go on for ever."""

    output: NDArray[np.float64]
    source: NDArray[np.float64]
    speed_bound: float | None = None  # all that a stream would know of its top speed

    @classmethod
    def constant(cls, speed: float) -> "LinearMap":
        return cls(np.array([0.0, 1.0]), np.array([0.0, check_speed(speed)]))

    @classmethod
    def through(cls, output: Sequence[float], source: Sequence[float]) -> "LinearMap":
        """The map through these anchors, which start at (0, 0) and rise on both sides."""
        anchors = np.array([output, source], np.float64)
        if anchors.shape[1] < 2 or anchors[:, 0].any() or not (np.diff(anchors) > 0).all():
            raise UsageError("a time map starts at 0 and needs at least one later, rising anchor")
        return cls(anchors[0], anchors[1])

    @classmethod
    def ramp(cls, start: float, end: float, samples: float) -> "LinearMap":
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
        return (self.source[1:] - self.source[:-1]) / (self.output[1:] - self.output[:-1])

    @cached_property
    def top_speed(self) -> float:
        return self.speed_bound or float(self.speeds.max())

    @property
    def is_identity(self) -> bool:
        return bool(self.output[-1] == self.source[-1] and np.array_equal(self.output, self.source))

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

    def with_plain_lead_in(self) -> "LinearMap":
        """The same, but at speed 1 before 0: the output then starts in the source's own phase."""
        output, source = (np.concatenate([[-1], side]) for side in (self.output, self.source))
        return LinearMap(output, source, self.speed_bound)

    def scaled(self, output: float, source: float) -> "LinearMap":
        """The same map with each side counted in other samples."""
        if output == source == 1:
            return self
        bound = self.speed_bound and self.speed_bound * (source / output)
        return LinearMap(self.output * output, self.source * source, bound)


class UnfoldingMap(SampleMap):
    """A map whose anchors are worked out as they are asked about, and forgotten much later."""

    is_identity = False

    def __init__(self, parts: Iterator[LinearMap], top_speed: float) -> None:
        """Each part starts at the last anchor of the one before."""
        self.top_speed = top_speed
        self._parts = parts
        self._known: LinearMap | None = None

    def to_source(self, positions: ArrayLike) -> NDArray[np.float64]:
        return self._covering("output", positions).to_source(positions)

    def to_output(self, positions: ArrayLike) -> NDArray[np.float64]:
        return self._covering("source", positions).to_output(positions)

    def speed_at(self, positions: ArrayLike) -> NDArray[np.float64]:
        return self._covering("output", positions).speed_at(positions)

    def output_length(self, samples: int) -> int:
        return self._covering("source", samples).output_length(samples)

    def with_plain_lead_in(self) -> "UnfoldingMap":
        return self._changed(lambda part: part if part.output[0] else part.with_plain_lead_in())

    def scaled(self, output: float, source: float) -> "UnfoldingMap":
        changed = self._changed(lambda part: part.scaled(output, source))
        changed.top_speed *= source / output
        return changed

    def _changed(self, change: Callable[[LinearMap], LinearMap]) -> "UnfoldingMap":
        self._parts, copies = itertools.tee(self._parts)
        parts = itertools.chain([self._known] if self._known else [], copies)
        return UnfoldingMap(map(change, parts), self.top_speed)

    def _covering(self, side: str, positions: ArrayLike) -> LinearMap:
        known = self._known or next(self._parts)
        furthest = np.max(positions, initial=0)
        while getattr(known, side)[-1] <= furthest and (part := next(self._parts, None)):
            kept = slice(-KEPT_ANCHORS, -1)
            known = LinearMap(
                np.r_[known.output[kept], part.output], np.r_[known.source[kept], part.source]
            )
        self._known = known
        return known


AnyMap = LinearMap | UnfoldingMap  # that a caller can ask a model to follow


def _line(anchors: NDArray[np.float64], positions: ArrayLike) -> NDArray[np.intp]:
    return anchors[1:-1].searchsorted(np.asarray(positions), "right")
