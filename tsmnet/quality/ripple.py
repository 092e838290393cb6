"""How much the level flutters where the source's is steady."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.signal import oaconvolve

from tsmnet.arrays import Audio
from tsmnet.quality.statistics import NO_READING, Reading

WINDOW_SECONDS = 0.03
STEPS_A_SECOND = 200
# In steps:
STEADY_FOR = 21
TREND = 61  # a slower change is no flutter
FEWEST = 20
STEADY_DB = 2  # the range of a steady level
AUDIBLE_DB = 30  # below the loudest moment


def ripple(source: Audio, output: Audio, speed: float, sample_rate: int, lag: float) -> Reading:
    """The RMS, in dB, of quick changes of level that the source lacks. NaN if it is unsteady."""
    moments = np.arange(0, source.shape[1], sample_rate / STEPS_A_SECOND)
    wanted = _levels(source, moments, sample_rate)
    got = _levels(output, moments / speed + lag, sample_rate)
    spread = maximum_filter1d(wanted, STEADY_FOR) - minimum_filter1d(wanted, STEADY_FOR)
    is_steady = (spread < STEADY_DB) & (wanted > max(wanted.max() - AUDIBLE_DB, -150))
    is_steady[:STEADY_FOR] = is_steady[-STEADY_FOR:] = False
    if is_steady.sum() < FEWEST:
        return NO_READING
    change = np.where(is_steady, got - wanted, 0)
    trend = uniform_filter1d(change, TREND) / uniform_filter1d(1.0 * is_steady, TREND).clip(1e-9)
    errors = (change - trend)[is_steady] ** 2
    return Reading.of(np.sqrt(errors.mean()), errors, moments[is_steady] / sample_rate)


def _levels(audio: Audio, centres: np.ndarray, sample_rate: int) -> np.ndarray:
    window = np.hanning(round(WINDOW_SECONDS * sample_rate) | 1)
    power = oaconvolve(np.square(audio, dtype=np.float64).sum(0), window / window.sum(), "same")
    return 10 * np.log10(np.interp(centres, np.arange(len(power)), power).clip(1e-20))
