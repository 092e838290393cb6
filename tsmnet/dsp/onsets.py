"""Finds sharp attacks, and pins frames to them so that each is played once, whole and on time."""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.spectra.stft import Positions, scaled
from tsmnet.dsp.timing.timeline import Clock

CELL = 32  # samples at 22,050 Hz
QUIET_CELLS = 12  # 17 ms, longer than a voice's period: its pulses are no attacks


def find_onsets(
    source: Excerpt, start: int, stop: int, sample_rate: int, least_jump: float
) -> Positions:
    """Where the power of the slope jumps by this factor over that of the cells before.

    It finds none in the first fourteen cells from `start`, nor in the last three before `stop`.
    """
    cell = scaled(CELL, sample_rate)
    start += -start % cell  # cells lie on one grid, however the source is cut up
    first, cells = start - source.start, (stop - start) // cell - 1
    return start + _find_onsets(source.audio, first, cells, cell, least_jump)


def pin_to_attacks(
    clock: Clock, centres: Positions, wanted: Positions, onsets: Positions, size: int
) -> tuple[Positions, NDArray[np.bool_], NDArray[np.bool_]]:
    """Where to take each frame from, whether it must stay there, and whether it holds an attack.

    Around an attack the source runs at its own speed. Frames further off are kept clear of it.
    """
    if not len(onsets):
        return wanted, np.zeros(len(wanted), bool), np.zeros(len(wanted), bool)
    moments = clock.position_of(onsets)
    nearest = np.searchsorted((moments[1:] + moments[:-1]) / 2, centres)
    onset = onsets[nearest]
    offset = centres - moments[nearest]
    half = size // 2
    holds = np.abs(offset) < half
    pinned = holds | (np.abs(wanted - onset) < half)
    return np.where(pinned, onset + offset.clip(-half, half), wanted), pinned, holds


@compiled
def _find_onsets(audio: Audio, skipped: int, cells: int, cell: int, least_jump: float) -> Positions:
    """The steepest sample of each attack. Slopes count, so that a bass note hides no click."""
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
        is_rising = power[index] > least_jump * before
        if is_rising and not was_rising:
            steepest = index * cell
            for i in range(index * cell, (index + 2) * cell):
                if slopes[i] > slopes[steepest]:
                    steepest = i
            onsets[count] = steepest
            count += 1
        was_rising = is_rising
    return onsets[:count]
