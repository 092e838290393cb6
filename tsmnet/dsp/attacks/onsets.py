"""Finds sharp attacks, and pins frames to them so that each is played once, whole and on time."""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.spectra.stft import Positions

CELL = 32  # samples at 22,050 Hz
ATTACK_JUMP = 1.7  # in power; low, so that a soft note in a mix counts
LEAP = 16.0  # in power; within a rise, so steep a step is an attack of its own
RISE_CELLS = 3  # just before an attack, that may be loud already
MEMORY_CELLS = 14  # before those
CELLS_AHEAD = RISE_CELLS + 2  # that it reads beyond its end
STEEP_SHARE = 0.25  # of the steepest slope's power, which in a noisy hit may come much later


def find_attacks(source: Excerpt, start: int, stop: int, cell: int) -> tuple[Positions, Floats]:
    """The attacks that begin in the whole cells from `start` to `stop`, and their jumps."""
    first = start - (MEMORY_CELLS + RISE_CELLS + 1) * cell
    cells = (stop - first) // cell + CELLS_AHEAD - 1
    places, jumps = _find_attacks(source.audio, first - source.start, cells, cell)
    return first + places, jumps


@compiled
def pin_to_attacks(
    centres: Positions,
    wanted: Positions,
    onsets: Positions,
    moments: Positions,
    half: int,
) -> tuple[Positions, NDArray[np.bool_], NDArray[np.bool_]]:
    """Where to take each frame from, whether it must stay there, and whether it holds an attack.

    `moments` are the onsets' positions in the output, and `half` is half a frame. Around an attack
    the source runs at its own speed. Frames further off are kept clear of it.
    """
    places = np.empty(len(wanted), np.int64)
    pinned, holds = np.empty(len(wanted), np.bool_), np.empty(len(wanted), np.bool_)
    nearest = 0
    for frame, centre in enumerate(centres):
        places[frame], pinned[frame], holds[frame] = wanted[frame], False, False
        while nearest + 1 < len(onsets) and moments[nearest] + moments[nearest + 1] < 2 * centre:
            nearest += 1
        if len(onsets):
            offset = centre - moments[nearest]
            holds[frame] = abs(offset) < half
            if holds[frame] or abs(wanted[frame] - onsets[nearest]) < half:
                # Past half way to a close attack, the frame would play that one out of its time.
                neighbour = nearest + (1 if offset > 0 else -1)
                reach = half
                if 0 <= neighbour < len(onsets):
                    reach = min(half, abs(onsets[neighbour] - onsets[nearest]) // 2)
                places[frame] = onsets[nearest] + min(max(offset, -reach), reach)
                pinned[frame] = True
    return places, pinned, holds


def is_just_before(onsets: Positions, places: Positions, distance: int) -> NDArray[np.bool_]:
    return onsets.searchsorted(places + distance) > onsets.searchsorted(places)


@compiled
def _slopes(audio: Audio, skipped: int, cells: int, cell: int) -> tuple[Floats, Floats]:
    """(x[i + lag] - x[i])^2 over the channels, by sample and by cell. Bass hides no click."""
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
    return slopes, power


@compiled
def _find_attacks(audio: Audio, skipped: int, cells: int, cell: int) -> tuple[Positions, Floats]:
    """An attack starts where two cells' power first exceeds ATTACK_JUMP * any two's in the memory.

    It lies at the first steep sample of its rise. Its jump is that rise's top over the memory's.
    """
    slopes, power = _slopes(audio, skipped, cells, cell)
    attacks, jumps = np.empty(cells, np.int64), np.empty(cells, np.float32)
    count = 0
    was_rising = was_leaping = True
    for index in range(MEMORY_CELLS + RISE_CELLS, cells - CELLS_AHEAD + 1):
        before = np.float32(0)
        for earlier in range(index - RISE_CELLS - MEMORY_CELLS, index - RISE_CELLS):
            before = max(before, power[earlier] + power[earlier + 1])
        is_rising = power[index] + power[index + 1] > ATTACK_JUMP * before
        lately = max(before, power[index - RISE_CELLS] + power[index - RISE_CELLS + 1])
        is_leaping = power[index] + power[index + 1] > LEAP * lately
        if (is_rising and not was_rising) or (is_leaping and not was_leaping):
            start = index * cell
            steepest = slopes[_steepest(slopes, start, start + (RISE_CELLS + 1) * cell)]
            while slopes[start] < STEEP_SHARE * steepest:
                start += 1
            attacks[count] = start
            loudest = np.float32(0)
            for later in range(index, index + RISE_CELLS):
                loudest = max(loudest, power[later] + power[later + 1])
            jumps[count] = loudest / (before + 1e-30)
            count += 1
        was_rising, was_leaping = is_rising, is_leaping
    return attacks[:count], jumps[:count]


@inlined
def _steepest(slopes: Floats, start: int, stop: int) -> int:
    steepest = start
    for i in range(start, stop):
        if slopes[i] > slopes[steepest]:
            steepest = i
    return steepest
