"""What a pass does to a frame: keeps its held partials, blends it, and moves it toward the target.

Each channel moves toward its own levels, so that one's sound does not disturb another's.
"""

import math
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import clip, exp, first_lanes, load_pair, log, ramp, squared
from tsmnet.dsp.kernels.lanes import LANES, padded, zeros
from tsmnet.dsp.kernels.rows import SLACK, inner, interpolate, sum_between
from tsmnet.dsp.kernels.simd import load, maximum, minimum, prefetch, repeat, sqrt, store, total
from tsmnet.dsp.kernels.tracing import Vector, traced
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.dsp.spectra.fft_plan import POINT
from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
)
from tsmnet.models.hybrid.stages.bands import BandLayout, Grid
from tsmnet.models.hybrid.stages.target import FLOOR_POWER, TINY

# The power by which the renderings may differ, for each unit of power that is:
HELD_ROOM = 0.08  # held
REST_ROOM = 4.0  # in the long rendering and not held; it may be a blurred hit
HIT_ROOM = 2.0  # in the source, beyond what the held partials could reach by beating
BEATING = 8.0
# In these bins, up to 130 Hz in the usual gate, only the rest gives room. A note's power there
# swings with its phase, which would pass for a hit, and under 70 Hz no splice of WSOLA's fits it.
SUB_BASS_BINS = 4
TOO_FAR = 2.5  # times the room, where nothing is left of the short rendering
BIN_FLOOR = 1e-4  # of a frame's whole magnitude
MOST_DOWN, MOST_UP = -6.0, 2.0  # natural logarithms of a gain
MOST_STEP = 2.5  # 1 would reach the source's level, but overlapping frames undo part of a step
MOST_LIFT = 0.5  # the natural logarithm of a gain that a cell may get on top
LEAST_HELD = 0.87  # of a held partial's size: no gain takes its bin below this
MOST_STEER = 0.99  # a whole step would be undefined where the two mixes have nothing in common


class Correction:
    """`tsmnet.training.hybrid.passes` is the same for one channel, in plain torch."""

    def __init__(self, layout: BandLayout, channels: int, *, steers: bool) -> None:
        self._grid = layout.grid
        self._steers = steers
        rows = zeros(
            3 + len(Levels._fields + Steering._fields), padded(layout.size // 2 + 1) + SLACK
        )
        self._holding, self._work = rows[:2], (rows[2:], np.empty(channels, np.float32))

    def hold(self, longs: Planes, helds: Planes, shorts: Planes, sources: Planes) -> None:
        _hold(longs, helds, shorts, sources, self._holding)

    def __call__(
        self,
        spectra: Planes,
        helds: Planes,
        shorts: Planes,
        controls: Floats,
        sources: Planes,
        description: Floats,
    ) -> Planes:
        """steer(blend(spectra, shorts)) * gain, in place of the last of those two that has frames.

        `shorts` is empty for a refiner. `sources` and `description` are the target's.
        """
        out = shorts if len(shorts) else spectra
        given = spectra, helds, out, controls, sources, description, self._grid
        _correct_frames(*given, *self._work, self._steers)
        return out


@compiled
def _hold(longs: Planes, helds: Planes, shorts: Planes, sources: Planes, work: Floats) -> None:
    """short = long + (short - long) * share, in place, for each channel

    The share falls from 1 to 0 as |short - long|^2 goes from the room to TOO_FAR times that. Both
    are summed with the neighbouring bins'.
    """
    width, offs, rooms = longs.shape[3], work[0], work[1]
    for first in range(0, longs.size, 2 * width):
        for b in range(0, width, LANES):
            at = first + b
            (x, y), (u, v) = load_pair(longs, at, width), load_pair(helds, at, width)
            p, q = load_pair(shorts, at, width)
            power = squared((u, v))
            hit = maximum(squared(load_pair(sources, at, width)) - BEATING * power, 0)
            more = (1 - first_lanes(SUB_BASS_BINS - b)) * (HELD_ROOM * power + HIT_ROOM * hit)
            store(offs, b + 1, squared((p - x, q - y)))
            store(rooms, b + 1, REST_ROOM * squared((x - u, y - v)) + more)
        for b in range(0, width, LANES):
            off = load(offs, b) + 2 * load(offs, b + 1) + load(offs, b + 2)
            room = load(rooms, b) + 2 * load(rooms, b + 1) + load(rooms, b + 2)
            ratio = off / maximum(room, off * (1 / TOO_FAR) + 1e-30)
            _mix(longs, shorts, first + b, width, ramp(ratio, (TOO_FAR, 1.0)))


@traced
def _mix(longs: Planes, shorts: Planes, first: int, width: int, share: Vector) -> None:
    """short = long + (short - long) * share"""
    for at in (first, first + width):
        store(shorts, at, load(longs, at) + share * (load(shorts, at) - load(longs, at)))


class Levels(NamedTuple):
    """The rows that a frame's gains are calculated in. An "off" is log(wanted / got)."""

    step_up: Floats
    step_down: Floats
    envelope_step: Floats
    envelope_lift: Floats
    bin_power: Floats
    cell_power: Floats
    wanted: Floats
    cell_wanted: Floats
    cell_gain: Floats
    bin_gain: Floats
    bin_off: Floats


class Steering(NamedTuple):
    """The same for its mix of channels, by bin."""

    reals: Floats
    imags: Floats
    size_ratio: Floats
    likeness: Floats
    pull: Floats
    stay: Floats


@compiled
def _correct_frames(
    spectra: Planes,
    helds: Planes,
    out: Planes,
    controls: Floats,
    sources: Planes,
    description: Floats,
    grid: Grid,
    r: Floats,
    powers: Floats,
    steers: bool,  # noqa: FBT001
) -> None:
    width = spectra.shape[3]
    rows = Levels(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10])
    steering, shares = Steering(r[11], r[12], r[13], r[14], r[15], r[16]), r[17]
    for frame in range(len(spectra)):
        result, held, source = out[frame], helds[frame], sources[frame]
        interpolate(controls[frame, STEP_UP], grid.bins_in_bands, rows.step_up)
        interpolate(controls[frame, STEP_DOWN], grid.bins_in_bands, rows.step_down)
        interpolate(controls[frame, ENVELOPE_STEP], grid.cells_in_bands, rows.envelope_step)
        interpolate(controls[frame, ENVELOPE_LIFT], grid.cells_in_bands, rows.envelope_lift)
        if controls.shape[1] > SHORT_SHARE:
            interpolate(controls[frame, SHORT_SHARE], grid.bins_in_bands, shares)
            for first in range(frame * result.size, (frame + 1) * result.size, 2 * width):
                for b in range(0, width, LANES):
                    _mix(spectra, out, first + b, width, 0.5 + 0.5 * load(shares, b))
        if steers:
            _steer(result, source, spectra[frame], held, rows, steering)
        whole = 0.0
        for c in range(len(source)):
            powers[c] = _power(source[c])
            whole += powers[c]
        for c in range(len(source)):
            # By each channel's share, so that panning changes no gain.
            floor = description[frame, FLOOR_POWER, 0] * (powers[c] / whole)
            _correct(
                result[c], source[c], held[c], spectra[frame, c], source.size, floor, grid, rows
            )


@inlined
def _power(spectrum: Floats) -> float:
    sums = repeat(0)
    for at in range(0, spectrum.size, LANES):
        sums += load(spectrum, at) * load(spectrum, at)
    return total(sums) + TINY


@traced
def _step(control: Vector) -> Vector:
    return MOST_STEP / 2 * (1 + control)


@inlined
def _correct(
    got: Floats,
    source: Floats,
    held: Floats,
    long: Floats,
    frame_size: int,
    floor: float,
    grid: Grid,
    rows: Levels,
) -> None:
    """got *= max(exp(min(exponent, MOST_UP)), min(LEAST_HELD * |held| / |got|, 1))

    exponent  = step up * max(bin off, 0) + step down * min(bin off, 0) + cell gain
    cell gain = (1 + envelope step) * (cell off + MOST_LIFT * envelope lift)
    """
    width, cells = got.shape[1], len(grid.edges) - 1
    for b in range(0, width, LANES):
        store(rows.bin_power, b, squared(load_pair(got, b, width)))
        store(rows.wanted, b, squared(load_pair(source, b, width)))
    sum_between(rows.bin_power, grid.edges, rows.cell_power)
    sum_between(rows.wanted, grid.edges, rows.cell_wanted)
    whole, floor = repeat(0), floor + TINY
    for c in range(0, cells, LANES):
        wanted = load(rows.cell_wanted, c)
        whole += wanted
        off = (log(wanted + floor) - log(load(rows.cell_power, c) + floor)) / 2
        move = clip(off, -MOST_UP, MOST_UP) + MOST_LIFT * load(rows.envelope_lift, c)
        store(rows.cell_gain, c, (1 + load(rows.envelope_step, c)) * move)
    interpolate(rows.cell_gain, grid.bins_in_cells, rows.bin_gain)
    least = BIN_FLOOR * sqrt(repeat(total(whole))) + math.sqrt(TINY)
    # Short loops: the processor overlaps their turns, and cannot do so with one long chain.
    for b in range(0, width, LANES):
        ratio = (sqrt(load(rows.wanted, b)) + least) / (sqrt(load(rows.bin_power, b)) + least)
        store(rows.bin_off, b, ratio)
    for b in range(0, width, LANES):
        store(rows.bin_off, b, log(load(rows.bin_off, b)))
    for b in range(0, width, LANES):
        for ahead in (got, source, held, long):  # the next frame's, while this loop calculates
            prefetch(ahead, frame_size + 2 * b, POINT)
        off = load(rows.bin_off, b)
        up = _step(load(rows.step_up, b)) * clip(off, 0, MOST_UP)
        down = _step(load(rows.step_down, b)) * clip(off, MOST_DOWN, 0)
        store(rows.bin_gain, b, exp(minimum(up + down + load(rows.bin_gain, b), MOST_UP)))
    for b in range(0, width, LANES):
        kept = LEAST_HELD * LEAST_HELD * squared(load_pair(held, b, width))
        lowest = sqrt(kept / maximum(load(rows.bin_power, b) + TINY, kept))
        gain = maximum(load(rows.bin_gain, b), lowest)
        for at in (b, width + b):
            store(got, at, load(got, at) * gain)


@inlined
def _steer(
    got: Floats, wanted: Floats, long: Floats, held: Floats, rows: Levels, mix: Steering
) -> None:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase.

    With G and W as vectors over the channels:
    cosine = <G, W> / (|G| |W|), a complex number; likeness = |cosine|
    aim = W * (|G| / |W|) * (cosine / likeness)
    G = ((1 - move) * G + move * aim) / the growth of that sum

    A bin does not move as far as any channel's `long` rendering is `held` there.
    """
    width = got.shape[2]
    reals, imags = mix.reals, mix.imags
    for b in range(0, width, LANES):
        store(rows.bin_power, b, inner(got, got, b))
        real = imag = power = repeat(0)
        for at in range(b, got.size, 2 * width):
            x, y = load(got, at), load(got, at + width)
            u, v = load(wanted, at), load(wanted, at + width)
            real, imag, power = real + u * x + v * y, imag + u * y - v * x, power + u * u + v * v
        store(reals, b, real)
        store(imags, b, imag)
        store(rows.wanted, b, power)
    for b in range(0, width, LANES):
        size = sqrt(load(rows.bin_power, b) + TINY)
        scale = 1 / (size * sqrt(load(rows.wanted, b) + TINY))
        store(reals, b, load(reals, b) * scale)
        store(imags, b, load(imags, b) * scale)
        store(mix.size_ratio, b, size * scale * size)
    for b in range(0, width, LANES):
        real, imag = load(reals, b), load(imags, b)
        likeness = sqrt(real * real + imag * imag + TINY)
        store(mix.likeness, b, likeness)
        store(mix.pull, b, load(mix.size_ratio, b) / likeness)
    for b in range(0, width, LANES):
        steps = _step(load(rows.step_up, b)) + _step(load(rows.step_down, b))
        free = repeat(1)
        for at in range(b, got.size, 2 * width):
            whole, part = squared(load_pair(long, at, width)), squared(load_pair(held, at, width))
            free = minimum(free, 1 - minimum(part, whole) / (whole + TINY))
        move = minimum(steps * 0.5, MOST_STEER) * free
        stay = 1 - move
        norm = 1 / sqrt(stay * stay + move * move + 2 * stay * move * load(mix.likeness, b))
        store(mix.pull, b, move * norm * load(mix.pull, b))
        store(mix.stay, b, stay * norm)
    for row in range(0, got.size, 2 * width):
        for b in range(0, width, LANES):
            pull, stay, at = load(mix.pull, b), load(mix.stay, b), row + b
            real, imag = load(reals, b) * pull, load(imags, b) * pull
            u, v = load(wanted, at), load(wanted, at + width)
            store(got, at, stay * load(got, at) + real * u - imag * v)
            store(got, at + width, stay * load(got, at + width) + real * v + imag * u)
