"""A measure's value with its worst moment, and means with 95% confidence intervals."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Reading(float):
    worst_at: float  # seconds into the source; NaN if no moment had any fault

    @classmethod
    def of(cls, value: float, errors: ArrayLike = (), seconds: ArrayLike = ()) -> Self:
        """`errors` are those at each of these moments."""
        reading, found = cls(value), np.asarray(errors)
        reading.worst_at = float(np.asarray(seconds)[found.argmax()]) if found.any() else math.nan
        return reading


NO_READING = Reading.of(math.nan)  # of a measure that does not apply


@dataclass(frozen=True)
class Estimate:
    mean: float
    margin: float  # infinite for a single value
    count: int

    @property
    def is_above_zero(self) -> bool:
        return self.mean - self.margin > 0

    @property
    def is_below_zero(self) -> bool:
        return self.mean + self.margin < 0

    def text(self, sign: str = "") -> str:
        margin = f" ± {self.margin:.2f}" if math.isfinite(self.margin) else ""
        return f"{self.mean:{sign}.2f}{margin}" if self.count else "–"


def estimate(values: ArrayLike) -> Estimate:
    """Student's interval for independent values; NaNs are left out."""
    known = np.asarray(values, float)
    known = known[~np.isnan(known)]
    if len(known) < 2:
        return Estimate(float(known[0]) if len(known) else math.nan, math.inf, len(known))
    margin = stdtrit(len(known) - 1, 0.975) * known.std(ddof=1) / math.sqrt(len(known))
    return Estimate(float(known.mean()), float(margin), len(known))
