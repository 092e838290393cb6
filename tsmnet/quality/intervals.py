"""Means with 95% confidence intervals."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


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
