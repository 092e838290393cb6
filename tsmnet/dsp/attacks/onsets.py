"""Finds sharp attacks, and pins frames to them so that each is played once, whole and on time."""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import first_lanes
from tsmnet.dsp.kernels.lanes import LANES
from tsmnet.dsp.kernels.simd import load, repeat, store, total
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
    places, jumps = np.empty(cells, np.int64), np.empty(cells, np.float32)
    work = np.empty(cells * cell + LANES, np.float32), np.empty(cells, np.float32)
    count = _find_attacks(source.audio, first - source.start, cell, *work, places, jumps)
    return first + places[:count], jumps[:count]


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
    places, pinned, holds = wanted.copy(), np.zeros(len(wanted), bool), np.zeros(len(wanted), bool)
    if len(onsets):
        _pin(centres, onsets, moments, half, places, pinned, holds)
    return places, pinned, holds


@compiled
def _pin(
    centres: Positions,
    onsets: Positions,
    moments: Positions,
    half: int,
    places: Positions,
    pinned: np.ndarray,
    holds: np.ndarray,
) -> None:
    nearest = 0
    for frame in range(len(centres)):
        centre = centres[frame]
        while nearest + 1 < len(onsets) and moments[nearest] + moments[nearest + 1] < 2 * centre:
            nearest += 1
        offset = centre - moments[nearest]
        holds[frame] = abs(offset) < half
        if holds[frame] or abs(places[frame] - onsets[nearest]) < half:
            # Past half way to a close attack, the frame would play that one out of its time.
            neighbour = nearest + (1 if offset > 0 else -1)
            reach = half
            if 0 <= neighbour < len(onsets):
                reach = min(half, abs(onsets[neighbour] - onsets[nearest]) // 2)
            places[frame] = onsets[nearest] + min(max(offset, -reach), reach)
            pinned[frame] = True


def is_just_before(onsets: Positions, places: Positions, distance: int) -> NDArray[np.bool_]:
    return onsets.searchsorted(places + distance) > onsets.searchsorted(places)


@inlined
def _slopes(audio: Audio, skipped: int, cell: int, slopes: Floats, power: Floats) -> None:
    """(x[i + lag] - x[i])^2 over the channels, by sample and by cell. Bass hides no click."""
    lag, count = max(1, cell // CELL), len(power) * cell
    store(slopes, count, 0)
    for i in range(0, count, LANES):
        first, sums = min(i, count - LANES), repeat(0)
        for at in range(skipped + first, audio.size, audio.shape[1]):
            step = load(audio, at + lag) - load(audio, at)
            sums += step * step
        store(slopes, first, sums)
    for index in range(len(power)):
        sums = repeat(0)
        for i in range(0, cell, LANES):
            sums += load(slopes, index * cell + i) * first_lanes(cell - i)
        power[index] = total(sums)


@compiled
def _find_attacks(
    audio: Audio,
    skipped: int,
    cell: int,
    slopes: Floats,
    power: Floats,
    attacks: Positions,
    jumps: Floats,
) -> int:
    """An attack starts where two cells' power first exceeds ATTACK_JUMP * any two's in the memory.

    It lies at the first steep sample of its rise. Its jump is that rise's top over the memory's.
    """
    _slopes(audio, skipped, cell, slopes, power)
    for index in range(len(power) - 1):
        power[index] += power[index + 1]
    count = 0
    was_rising = was_leaping = True
    for index in range(MEMORY_CELLS + RISE_CELLS, len(power) - CELLS_AHEAD + 1):
        before = _most(power, index - RISE_CELLS - MEMORY_CELLS, index - RISE_CELLS)
        is_rising = power[index] > ATTACK_JUMP * before
        is_leaping = power[index] > LEAP * max(before, power[index - RISE_CELLS])
        if (is_rising and not was_rising) or (is_leaping and not was_leaping):
            start = index * cell
            steepest = _most(slopes, start, start + (RISE_CELLS + 1) * cell)
            while slopes[start] < STEEP_SHARE * steepest:
                start += 1
            attacks[count] = start
            jumps[count] = _most(power, index, index + RISE_CELLS) / (before + 1e-30)
            count += 1
        was_rising, was_leaping = is_rising, is_leaping
    return count


@inlined
def _most(values: Floats, start: int, stop: int) -> float:
    most = np.float32(0)
    for i in range(start, stop):
        most = max(most, values[np.uint64(i)])
    return most  # type: ignore[return-value]
