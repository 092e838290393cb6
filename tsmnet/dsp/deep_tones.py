"""Tells where nearly all of the sound is a bass whose period is too long for WSOLA to splice.

Such splices slip in phase, so that a blend with a vocoder's rendering would cancel.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.spectra.stft import Positions, scaled

# Apart, so that a steady tone near either is not judged this way and that.
BEGINS_HZ, ENDS_HZ = 82, 105
# In samples at 22,050 Hz:
REACH = 288  # that is listened to, on either side
LAG_UNIT = 32


class DeepTones:
    def __init__(self, sample_rate: int) -> None:
        # With one lag, a high tone of that period would seem not to change.
        self._far, self._near = (scaled(LAG_UNIT, sample_rate) // parts for parts in (2, 3))
        self._reach = scaled(REACH, sample_rate)
        change_a_hertz = (math.tau / sample_rate) ** 2 * (self._far**2 + self._near**2)
        self._begins, self._ends = (change_a_hertz * hertz**2 for hertz in (BEGINS_HZ, ENDS_HZ))
        self._last = np.zeros(1, np.bool_)  # the verdict on the frame before

    def __call__(self, source: Excerpt, places: Positions) -> NDArray[np.bool_]:
        """For the next frames."""
        return _is_deep(
            source.audio,
            places - source.start,
            self._last,
            reach=self._reach,
            far=self._far,
            near=self._near,
            begins=self._begins,
            ends=self._ends,
        )


@compiled
def _is_deep(
    audio: Audio,
    places: Positions,
    last: NDArray[np.bool_],
    reach: int,
    far: int,
    near: int,
    begins: float,
    ends: float,
) -> NDArray[np.bool_]:
    """sum((x[i + far] - x[i])^2 + (x[i + near] - x[i])^2) < limit * sum(x[i]^2)

    The sums take every `far`th sample.
    """
    is_deep = np.empty(len(places), np.bool_)
    for index, place in enumerate(places):
        change = power = 0.0
        for row in audio:
            for i in range(place - reach, place + reach - far, far):
                change += (row[i + far] - row[i]) ** 2 + (row[i + near] - row[i]) ** 2
                power += row[i] ** 2
        is_deep[index] = last[0] = change < (ends if last[0] else begins) * power
    return is_deep
