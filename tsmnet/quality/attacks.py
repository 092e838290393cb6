"""How sharp the source's attacks stay, and whether they land on time."""

import numpy as np
from scipy.signal import find_peaks

from tsmnet.arrays import Audio
from tsmnet.quality.statistics import NO_READING, Reading

STEPS_A_SECOND = 2000
# In steps of half a millisecond:
HIT = 20  # the attack itself
GAP = 4  # left out before it
BEFORE = 50  # what it rises from
SEARCH = 80  # how far it may have moved
ECHO_FROM, ECHO_TO = 100, 20  # before it: too early for the attack to mask
LEAST_RISE_DB, MOST_RISE_DB = 12, 40
QUIETEST_DB = -60


def attack_errors(
    source: Audio, output: Audio, speed: float, sample_rate: int
) -> tuple[Reading, Reading, Reading]:
    """The dB of rise that attacks lose, how many ms they are off, and their pre-echo in dB.

    NaN if there are none.
    """
    wanted, wanted_rise = _rises(source, sample_rate)
    got, got_rise = _rises(output, sample_rate)
    onsets = find_peaks(wanted, height=0.01 * wanted.max(), distance=STEPS_A_SECOND // 8)[0]
    errors, seconds = [], []
    for onset in onsets[wanted_rise[onsets] >= LEAST_RISE_DB]:
        low = round(onset / speed) - SEARCH
        if low >= BEFORE and onset > BEFORE and low + 2 * SEARCH + HIT < len(got):
            found = low + int(got[low : low + 2 * SEARCH + 1].argmax())
            smear = wanted_rise[onset] - got_rise[found]
            offset = abs(found - onset / speed) * 1000 / STEPS_A_SECOND
            echo = _lead_up(output, found, 1, sample_rate) - _lead_up(
                source, onset, speed, sample_rate
            )
            errors.append((max(0, smear), offset, max(0, echo)))
            seconds.append(onset / STEPS_A_SECOND)
    if not errors:
        return NO_READING, NO_READING, NO_READING
    smears, offsets, echoes = (Reading.of(row.mean(), row, seconds) for row in np.array(errors).T)
    return smears, offsets, echoes


def _lead_up(audio: Audio, onset: int, pace: float, sample_rate: int) -> float:
    """The level before an attack, in dB of its own, over the whole band."""

    def power(start: float, stop: float) -> float:
        first, last = (
            max(0, round((onset + at) * sample_rate / STEPS_A_SECOND)) for at in (start, stop)
        )
        return float(np.square(audio[:, first:last], dtype=np.float64).sum()) / max(1, last - first)

    before = power(-ECHO_FROM * pace, -ECHO_TO * min(pace, 1))
    return float(10 * np.log10(before / (power(0, 2 * HIT) + 1e-20) + 10 ** (QUIETEST_DB / 10)))


def _rises(audio: Audio, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """At each step: the jump in the treble's power, and its rise in dB over just before."""
    power = np.r_[0, np.cumsum(np.square(np.diff(audio, prepend=0), dtype=np.float64).sum(0))]
    total = power[
        np.arange(0, len(power), sample_rate / STEPS_A_SECOND).astype(int).clip(max=len(power) - 1)
    ]

    def mean(start: int, stop: int) -> np.ndarray:
        first, last = (
            (np.arange(len(total)) + edge).clip(0, len(total) - 1) for edge in (start, stop)
        )
        return np.asarray(total[last] - total[first]) / (stop - start) + 1e-20

    rise = 10 * np.log10(mean(0, HIT) / mean(-BEFORE, -GAP))
    return mean(0, HIT) - mean(-HIT, 0), rise.clip(max=MOST_RISE_DB)
