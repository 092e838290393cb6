"""A speed that varies."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tsmnet.api.arguments import as_number
from tsmnet.dsp.timing.time_map import LinearMap, check_speed
from tsmnet.errors import UsageError, WrongTypeError
from tsmnet.stretch.spec import Anchors, Ramp, StretchSpec


@dataclass(frozen=True, init=False)
class TimeMap:
    """A speed that varies. It goes wherever a speed does; make one with `from_seconds` or `ramp`.

    >>> slowing = TimeMap.ramp(1, 0.7)

    Raises:
        TsmnetError: Its speed would leave 0.05 to 8 somewhere, or its times do not rise.
    """

    _spec: StretchSpec

    def __new__(cls, *_: object, **__: object) -> Self:
        raise WrongTypeError("make a TimeMap with `TimeMap.from_seconds` or `TimeMap.ramp`")

    def __reduce__(self) -> tuple[Any, ...]:
        return _time_map, (self._spec,)

    @staticmethod
    def from_seconds(pairs: Iterable[tuple[float, float]]) -> "TimeMap":
        """Each pair is a moment of the source, and where it lands in the output.

        The speed is constant between pairs, and the last speed goes on to the end.
        """
        try:
            moments = [(float(source), float(output)) for source, output in pairs]
        except (TypeError, ValueError):
            raise WrongTypeError(
                "a time map is made of (source, output) pairs of seconds"
            ) from None
        anchors = [(0.0, 0.0)]
        for moment in moments:
            if moment != anchors[-1]:
                _check_follows(anchors[-1], moment)
                anchors.append(moment)
        source, output = zip(*anchors, strict=True)
        return _time_map(StretchSpec(anchors=Anchors(source, output)))

    @staticmethod
    def ramp(start: float, end: float, seconds: float | None = None) -> "TimeMap":
        """Glides from one speed to another, evenly as the output plays.

        It takes all of the source; or its first `seconds`, and then stays at `end`.
        """
        span = None if seconds is None else as_number(seconds, "seconds")
        if span is not None and not 0 < span < float("inf"):
            raise UsageError(f"a ramp's seconds must be above 0, not {span:g}")
        ramp = Ramp(as_number(end, "a ramp's end"), span)
        return _time_map(StretchSpec(as_number(start, "a ramp's start"), ramp=ramp))

    def to_output(self, times: ArrayLike, source_seconds: float | None = None) -> Any:
        """Where these seconds of the source land: a float for a number, and otherwise an array.

        A ramp without `seconds` needs the source's length. `pace="speech"` is not allowed for.
        """
        return self._in_seconds(source_seconds).to_output(_as_times(times))[()]

    def to_source(self, times: ArrayLike, source_seconds: float | None = None) -> Any:
        """The inverse of `to_output`."""
        return self._in_seconds(source_seconds).to_source(_as_times(times))[()]

    def _in_seconds(self, source_seconds: float | None) -> LinearMap:
        spec = self._spec
        if not spec.ramp or spec.ramp.seconds:
            return spec.stream_map(1)
        if source_seconds is None or not 0 < as_number(source_seconds, "source_seconds") < math.inf:
            raise UsageError("this ramp takes all of its source; give source_seconds")
        return LinearMap.ramp(spec.speed, spec.ramp.end, float(source_seconds))


def _as_times(times: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(times, np.float64)
    except (TypeError, ValueError):
        raise WrongTypeError("times must be a number of seconds, or an array of them") from None


def spec_of(speed: Any, base: StretchSpec) -> StretchSpec:
    """`base` at a speed or along a TimeMap."""
    if isinstance(speed, TimeMap):
        timed = speed._spec
        return replace(base, speed=timed.speed, anchors=timed.anchors, ramp=timed.ramp)
    return replace(base, speed=as_number(speed, "a speed that is no TimeMap"))


def _time_map(spec: StretchSpec) -> TimeMap:
    made = object.__new__(TimeMap)
    object.__setattr__(made, "_spec", spec)
    return made


def _check_follows(before: tuple[float, float], moment: tuple[float, float]) -> None:
    source, output = (now - then for now, then in zip(moment, before, strict=True))
    try:
        if not (source > 0 and output > 0):
            raise UsageError("both times must be later than those before, and start at (0, 0)")
        check_speed(source / output)
    except UsageError as error:
        raise UsageError(f"the time map's pair ({moment[0]:g}, {moment[1]:g}): {error}") from None
