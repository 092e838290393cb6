"""Finds sharp attacks, and pins frames to them so that each is played once, whole and on time."""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stft import Positions, scaled
from tsmnet.dsp.timeline import Excerpt, Timeline

CELL = 32  # samples at 22,050 Hz
QUIET_CELLS = 12  # 17 ms, longer than a voice's period: its pulses are no attacks
LEAST_JUMP = 5.0  # in power, over the loudest of those cells


def pin_to_attacks(
    timeline: Timeline, centres: Positions, source: Excerpt, size: int
) -> tuple[Positions, NDArray[np.bool_], NDArray[np.bool_]]:
    """Where to take each frame from, whether it must stay there, and whether it holds an attack.

    Around an attack the source runs at its own speed. Frames further off are kept clear of it.
    """
    wanted = timeline.source_at(centres)
    cell = scaled(CELL, timeline.sample_rate)
    skipped = -source.start % cell  # cells lie on one grid, however the source is cut up
    onsets = source.start + skipped + _find_onsets(source.audio, skipped, cell)
    if not len(onsets):
        return wanted, np.zeros(len(wanted), bool), np.zeros(len(wanted), bool)
    moments = timeline.position_of(onsets)
    nearest = np.searchsorted((moments[1:] + moments[:-1]) / 2, centres)
    onset = onsets[nearest]
    offset = centres - moments[nearest]
    half = size // 2
    holds = np.abs(offset) < half
    pinned = holds | (np.abs(wanted - onset) < half)
    return np.where(pinned, onset + offset.clip(-half, half), wanted), pinned, holds


@compiled
def _find_onsets(audio: Audio, skipped: int, cell: int) -> Positions:
    """The steepest sample of each attack. Slopes count, so that a bass note hides no click."""
    cells = (audio.shape[1] - skipped) // cell - 1
    lag = max(1, cell // CELL)
    slopes = np.zeros(cells * cell, np.float32)
    power = np.zeros(cells, np.float32)
    for channel in range(len(audio)):
        now = audio[channel, skipped:]
        later = audio[channel, skipped + lag :]
        for i in range(len(slopes)):
            slopes[i] += (later[i] - now[i]) * (later[i] - now[i])
    for index in range(cells):
        part = slopes[index * cell :]
        total = np.float32(0)
        for i in range(cell):
            total += part[i]
        power[index] = total
    onsets = np.empty(cells, np.int64)
    count = 0
    was_rising = True
    for index in range(QUIET_CELLS + 1, cells - 2):
        before = np.float32(0)
        for earlier in range(index - 1 - QUIET_CELLS, index - 1):
            before = max(before, power[earlier])
        is_rising = power[index] > LEAST_JUMP * before
        if is_rising and not was_rising:
            steepest = index * cell
            for i in range(index * cell, (index + 2) * cell):
                if slopes[i] > slopes[steepest]:
                    steepest = i
            onsets[count] = steepest
            count += 1
        was_rising = is_rising
    return onsets[:count]
