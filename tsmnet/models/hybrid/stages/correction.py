"""Blends a frame with the short rendering's, and moves its bins toward the target's levels.

Every change is one factor for a bin, shared by the channels, so a source stays where it is panned.
"""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.rows import SLACK, clip, exp, inner, interpolate, log, sum_between
from tsmnet.dsp.kernels.simd import LANES, Vector, load, minimum, repeat, sqrt, store, total
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.models.hybrid.config import (
    CONTROLS,
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
)
from tsmnet.models.hybrid.stages.bands import Grid
from tsmnet.models.hybrid.stages.target import FLOOR_POWER, TINY

BIN_FLOOR = 1e-4  # of a frame's whole magnitude
MOST_DOWN, MOST_UP = -6.0, 2.0  # natural logarithms of a gain
MOST_STEP = 2.5  # 1 would reach the source's level, but overlapping frames undo part of a step
MOST_LIFT = 0.5  # the natural logarithm of a gain that a cell may get on top
MOST_STEER = 0.99  # a whole step would be undefined where the two mixes have nothing in common

# The rows that a frame is calculated in, by bin or by cell. An "off" is log(wanted / got).
LEVELS = ("bin_power", "cell_power", "cell_off", "cell_gain", "bin_gain", "bin_off", "exponent")
STEERING = ("real", "imag", "wanted_power", "size_ratio", "likeness", "pull", "stay")
ROWS = (*CONTROLS, *LEVELS, *STEERING)
BIN_POWER, CELL_POWER, CELL_OFF, CELL_GAIN, BIN_GAIN, BIN_OFF, EXPONENT = map(ROWS.index, LEVELS)
REAL, IMAG, WANTED_POWER, SIZE_RATIO, LIKENESS, PULL, STAY = map(ROWS.index, STEERING)


@compiled
def corrected(
    spectra: Planes,
    shorts: Planes,
    controls: Floats,
    sources: Planes,
    wanted: Floats,
    cell_power: Floats,
    description: Floats,
    grid: Grid,
) -> Planes:
    """out = steer(blend(spectra, shorts)) * exp(min(exponent, MOST_UP))

    The arrays after `controls` are the target's.
    `shorts` is empty unless the pass blends, and `sources` unless it steers.
    """
    width = spectra.shape[3]
    out = np.empty(spectra.shape, np.float32)
    rows = np.zeros((len(ROWS), width + SLACK), np.float32)
    gains = rows[EXPONENT]
    for frame in range(len(spectra)):
        result = out[frame]
        floor = description[frame, FLOOR_POWER, 0]
        blend(spectra, shorts, frame, controls[frame], grid, rows, result)
        set_exponents(result, controls[frame], wanted[frame], cell_power[frame], floor, grid, rows)
        for b in range(0, width, LANES):
            store(gains, b, exp(minimum(load(gains, b), MOST_UP)))
        if len(sources):
            _steer(result, sources[frame], rows)
        for row in range(0, result.size, width):
            for b in range(0, width, LANES):
                store(result, row + b, load(result, row + b) * load(gains, b))
    return out


@inlined
def step(control: Vector) -> Vector:
    return MOST_STEP / 2 * (1 + control)


@inlined
def blend(
    spectra: Planes,
    shorts: Planes,
    frame: int,
    controls: Floats,
    grid: Grid,
    rows: Floats,
    out: Floats,
) -> None:
    """out = own + (short - own) * share, where share = (1 + its control) / 2"""
    own, shares, width = spectra[frame], rows[SHORT_SHARE], out.shape[2]
    if not len(shorts):
        for at in range(0, own.size, LANES):
            store(out, at, load(own, at))
        return
    short = shorts[frame]
    interpolate(controls[SHORT_SHARE], grid.bins_in_bands, shares)
    for b in range(0, width, LANES):
        share = 0.5 + 0.5 * load(shares, b)
        for at in range(b, own.size, width):
            store(out, at, load(own, at) + (load(short, at) - load(own, at)) * share)


@inlined
def set_exponents(
    spectrum: Floats,
    controls: Floats,
    wanted: Floats,
    cell_power: Floats,
    floor: float,
    grid: Grid,
    rows: Floats,
) -> Vector:
    """exponent = step up * max(bin off, 0) + step down * min(bin off, 0) + cell gain
    cell gain = (1 + envelope step) * (cell off + MOST_LIFT * envelope lift)

    Fills the rows on the way there, and returns the floor of the bins' magnitudes.
    """
    width, cells = spectrum.shape[2], len(grid.edges) - 1
    for control in (STEP_UP, STEP_DOWN):
        interpolate(controls[control], grid.bins_in_bands, rows[control])
    for control in (ENVELOPE_STEP, ENVELOPE_LIFT):
        interpolate(controls[control], grid.cells_in_bands, rows[control])
    for b in range(0, width, LANES):
        store(rows[BIN_POWER], b, inner(spectrum, spectrum, b))
    sum_between(rows[BIN_POWER], grid.edges, rows[CELL_POWER])
    whole = repeat(0)
    for c in range(0, cells, LANES):
        whole += load(cell_power, c)
        off = (log(load(cell_power, c) + floor) - log(load(rows[CELL_POWER], c) + floor)) / 2
        move = clip(off, -MOST_UP, MOST_UP) + MOST_LIFT * load(rows[ENVELOPE_LIFT], c)
        store(rows[CELL_OFF], c, off)
        store(rows[CELL_GAIN], c, (1 + load(rows[ENVELOPE_STEP], c)) * move)
    interpolate(rows[CELL_GAIN], grid.bins_in_cells, rows[BIN_GAIN])
    least = BIN_FLOOR * sqrt(repeat(total(whole))) + TINY**0.5
    # Short loops: the processor overlaps their turns, and cannot do so with one long chain.
    for b in range(0, width, LANES):
        ratio = (load(wanted, b) + least) / (sqrt(load(rows[BIN_POWER], b)) + least)
        store(rows[BIN_OFF], b, ratio)
    for b in range(0, width, LANES):
        store(rows[BIN_OFF], b, log(load(rows[BIN_OFF], b)))
    for b in range(0, width, LANES):
        off = load(rows[BIN_OFF], b)
        up = step(load(rows[STEP_UP], b)) * clip(off, 0, MOST_UP)
        down = step(load(rows[STEP_DOWN], b)) * clip(off, MOST_DOWN, 0)
        store(rows[EXPONENT], b, up + down + load(rows[BIN_GAIN], b))
    return least


@inlined
def _steer(got: Floats, wanted: Floats, rows: Floats) -> None:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase.

    With G and W as vectors over the channels:
    cosine = <G, W> / (|G| |W|), a complex number; likeness = |cosine|
    aim = W * (|G| / |W|) * (cosine / likeness)
    G = ((1 - move) * G + move * aim) / the growth of that sum
    """
    width = got.shape[2]
    reals, imags = rows[REAL], rows[IMAG]
    for b in range(0, width, LANES):
        real = imag = power = repeat(0)
        for at in range(b, got.size, 2 * width):
            x, y = load(got, at), load(got, at + width)
            u, v = load(wanted, at), load(wanted, at + width)
            real, imag, power = real + u * x + v * y, imag + u * y - v * x, power + u * u + v * v
        store(reals, b, real)
        store(imags, b, imag)
        store(rows[WANTED_POWER], b, power)
    for b in range(0, width, LANES):
        size = sqrt(load(rows[BIN_POWER], b) + TINY)
        scale = 1 / (size * sqrt(load(rows[WANTED_POWER], b) + TINY))
        store(reals, b, load(reals, b) * scale)
        store(imags, b, load(imags, b) * scale)
        store(rows[SIZE_RATIO], b, size * scale * size)
    for b in range(0, width, LANES):
        real, imag = load(reals, b), load(imags, b)
        likeness = sqrt(real * real + imag * imag + TINY)
        store(rows[LIKENESS], b, likeness)
        store(rows[PULL], b, load(rows[SIZE_RATIO], b) / likeness)
    for b in range(0, width, LANES):
        steps = step(load(rows[STEP_UP], b)) + step(load(rows[STEP_DOWN], b))
        move = minimum(steps * 0.5, MOST_STEER)
        stay = 1 - move
        norm = 1 / sqrt(stay * stay + move * move + 2 * stay * move * load(rows[LIKENESS], b))
        store(rows[PULL], b, move * norm * load(rows[PULL], b))
        store(rows[STAY], b, stay * norm)
    for row in range(0, got.size, 2 * width):
        for b in range(0, width, LANES):
            pull, stay, at = load(rows[PULL], b), load(rows[STAY], b), row + b
            real, imag = load(reals, b) * pull, load(imags, b) * pull
            u, v = load(wanted, at), load(wanted, at + width)
            store(got, at, stay * load(got, at) + real * u - imag * v)
            store(got, at + width, stay * load(got, at + width) + real * v + imag * u)
