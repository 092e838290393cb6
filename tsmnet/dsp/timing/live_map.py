"""A time map that grows as a live stream's controls move."""

import bisect
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.spectra.stft import Positions
from tsmnet.dsp.timing.time_map import SampleMap

# The axes. Audio is stretched to the timeline, and then played faster by the ratio of pitches.
SOURCE, TIMELINE, OUTPUT = range(3)


class Line(NamedTuple):
    """By axis."""

    start: tuple[float, float, float]
    pace: tuple[float, float, float]  # samples for each one of the output


class LiveMap(SampleMap):
    """The source and the output start at 0, and the timeline `lead` samples before them."""

    def __init__(self, lead: int) -> None:
        self._lines = [Line((-lead, 0, -lead), (1, 1, 1))]
        self._starts: tuple[list[float], ...] = [-lead], [0], [-lead]
        self._table = np.array(self._lines, np.float64)
        self.top_ratio = 1.0  # of the pitches that it still holds
        self.least_pace = 1.0  # of the source along the timeline, likewise

    def change(self, place: int, speed: float, pitch_ratio: float) -> None:
        """From this place in the source on, which is no earlier than the last change."""
        timeline, output = (
            self.convert(place, SOURCE, TIMELINE),
            self.convert(place, SOURCE, OUTPUT),
        )
        kept = bisect.bisect_left(self._starts[SOURCE], place)
        line = Line((place, timeline, output), (speed, pitch_ratio, 1))
        self._lines[kept:] = [line]
        for starts, start in zip(self._starts, line.start, strict=True):
            starts[kept:] = [start]
        self._table = np.concatenate((self._table[:kept], np.array([[*line]], np.float64)))
        self.top_ratio = max(self.top_ratio, pitch_ratio)
        self.least_pace = min(self.least_pace, speed / pitch_ratio)

    def release(self, position: int) -> None:
        """Nothing before this position of the timeline will be asked about again."""
        if (past := bisect.bisect_right(self._starts[TIMELINE], position) - 1) > 0:
            del self._lines[:past]
            for starts in self._starts:
                del starts[:past]
            self._table = self._table[past:]
            self.top_ratio = max(line.pace[TIMELINE] for line in self._lines)
            self.least_pace = min(line.pace[SOURCE] / line.pace[TIMELINE] for line in self._lines)

    def convert(self, value: float, given: int, wanted: int) -> float:
        index = bisect.bisect_right(self._starts[given], value)
        start, pace = self._lines[max(0, index - 1)]
        return start[wanted] + (value - start[given]) * (pace[wanted] / pace[given])

    def convert_all(self, values: np.ndarray, given: int, wanted: int) -> tuple[np.ndarray, Floats]:
        """With the slope at each."""
        results, slopes = np.empty(len(values)), np.empty(len(values), np.float32)
        _convert(self._table, values, given, wanted, results, slopes)
        return results, slopes

    def to_source(self, positions: Positions) -> np.ndarray:
        return self.convert_all(positions, TIMELINE, SOURCE)[0]

    def to_output(self, places: np.ndarray) -> np.ndarray:
        return self.convert_all(places, SOURCE, TIMELINE)[0]

    def speed_at(self, positions: Positions) -> Floats:
        return self.convert_all(positions, TIMELINE, SOURCE)[1]


@compiled
def _convert(
    lines: np.ndarray,
    values: np.ndarray,
    given: int,
    wanted: int,
    results: np.ndarray,
    slopes: Floats,
) -> None:
    """result = start[wanted] + (value - start[given]) * slope, on each rising value's line"""
    line = 0
    for i in range(len(values)):
        while line + 1 < len(lines) and lines[line + 1, 0, given] <= values[i]:
            line += 1
        slope = lines[line, 1, wanted] / lines[line, 1, given]
        results[i] = lines[line, 0, wanted] + (values[i] - lines[line, 0, given]) * slope
        slopes[i] = slope
