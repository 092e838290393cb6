"""What slowing does to hits: whether each is played once, and small ones still stand out."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import find_peaks

from tsmnet.arrays import Audio
from tsmnet.quality.statistics import NO_READING, Reading

STEPS_A_SECOND = 2000
# In steps of half a millisecond:
SMOOTHING = 5
QUIET = 80  # before a hit, from all of which it rises
RISE = 16  # that it may take to reach its top
BEFORE, AFTER = 80, 40  # around its top, where another burst is heard as a part of it
BACKGROUND = 121  # over which the level around a clap is taken
APART = 30  # between two claps

LEAST_RISE_DB = 10
AUDIBLE_DB = 30  # below the loudest moment
BURST_DB = 14  # below a hit's top; a weaker burst is masked
SINGLE_DB, DOUBLE_DB = 6, 9  # how far a second burst stands out, in a single hit and a doubled one
CLAPS_A_SECOND = 8


def doubled_hits(source: Audio, output: Audio, speed: float, sample_rate: int) -> Reading:
    """The percentage of the source's single hits that have a second burst in the output.

    NaN if there are none, and from speed 1 up, where real hits move closer together.
    """
    if speed >= 1:
        return NO_READING
    wanted, got = _treble_levels(source, sample_rate), _treble_levels(output, sample_rate)
    singles = [top for top in _hits(wanted) if _second_burst(wanted, top) < SINGLE_DB]
    if not singles:
        return NO_READING
    bursts = np.array([_second_burst(got, round(top / speed)) for top in singles])
    is_doubled = bursts > DOUBLE_DB
    seconds = np.array(singles) / STEPS_A_SECOND
    return Reading.of(100 * is_doubled.mean(), bursts * is_doubled, seconds)


def grain_loss(source: Audio, output: Audio, speed: float, sample_rate: int) -> float:
    """By how many dB the clearest claps, drops and ticks stand out less. NaN from speed 1 up."""
    if speed >= 1:
        return np.nan
    count = max(1, round(CLAPS_A_SECOND * source.shape[1] / sample_rate))
    wanted, got = (_grain(_treble_levels(audio, sample_rate), count) for audio in (source, output))
    return max(0.0, wanted - got)


def hit_times(audio: Audio, sample_rate: int) -> list[float]:
    """In seconds, of the tops of the hits that `doubled_hits` looks at."""
    return [top / STEPS_A_SECOND for top in _hits(_treble_levels(audio, sample_rate))]


def _treble_levels(audio: Audio, sample_rate: int) -> np.ndarray:
    """In dB, for each step. Slopes count, so that a bass note hides no click."""
    slopes = np.square(np.diff(audio, prepend=audio[:, :1]), dtype=np.float64).sum(0)
    starts = np.arange(0, len(slopes), sample_rate / STEPS_A_SECOND).astype(int)
    power = np.add.reduceat(slopes, starts) / np.diff(starts, append=len(slopes)).clip(1)
    power = uniform_filter1d(power, SMOOTHING)
    return 10 * np.log10(power.clip(1e-6 * power.max() + 1e-20))


def _hits(levels: np.ndarray) -> list[int]:
    tops = find_peaks(levels, height=levels.max() - AUDIBLE_DB, distance=QUIET)[0]
    return [
        top
        for top in tops[(tops >= QUIET + RISE) & (tops < len(levels) - AFTER)]
        if levels[top] > levels[top - RISE - QUIET : top - RISE].max() + LEAST_RISE_DB
    ]


def _second_burst(levels: np.ndarray, top: int) -> float:
    """The prominence, in dB, of the second most prominent loud peak near a hit."""
    near = np.pad(levels[max(0, top - BEFORE) : top + AFTER], 1, constant_values=-999)
    peaks = find_peaks(near, height=near.max() - BURST_DB, prominence=0)[1]
    return float(np.sort(np.r_[0, 0, peaks["prominences"]])[-2])


def _grain(levels: np.ndarray, count: int) -> float:
    excess = levels - median_filter(levels, BACKGROUND)
    tops = excess[excess == maximum_filter1d(excess, 2 * APART + 1)]
    return float(np.sort(tops)[-count:].mean())
