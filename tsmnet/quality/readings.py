"""A measure's value, with the moment that did the most harm."""

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike


class Reading(float):
    worst_at: float  # seconds into the source; NaN if no moment had any fault

    @classmethod
    def of(cls, value: float, errors: ArrayLike = (), seconds: ArrayLike = ()) -> Self:
        """`errors` are those at each of these moments."""
        reading, found = cls(value), np.asarray(errors)
        reading.worst_at = float(np.asarray(seconds)[found.argmax()]) if found.any() else math.nan
        return reading


NO_READING = Reading.of(math.nan)  # of a measure that does not apply
