"""Blends a frame with the short rendering's, and moves its bins toward the target's levels.

Each channel moves toward its own levels, so that one's sound does not disturb another's.
"""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.rows import SLACK, clip, exp, inner, interpolate, log, sum_between
from tsmnet.dsp.kernels.simd import (
    LANES,
    Vector,
    load,
    maximum,
    minimum,
    repeat,
    sqrt,
    store,
    total,
)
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
LEAST_HELD = 0.87  # of a held partial's size: no gain takes its bin below this
MOST_STEER = 0.99  # a whole step would be undefined where the two mixes have nothing in common

# The rows that a frame is calculated in, by bin or by cell. An "off" is log(wanted / got).
LEVELS = ("bin_power", "cell_power", "wanted", "cell_wanted", "cell_gain", "bin_gain", "bin_off")
STEERING = ("real", "imag", "wanted_power", "size_ratio", "likeness", "pull", "stay")
ROWS = (*CONTROLS, *LEVELS, *STEERING)
BIN_POWER, CELL_POWER, WANTED, CELL_WANTED, CELL_GAIN, BIN_GAIN, BIN_OFF = map(ROWS.index, LEVELS)
REAL, IMAG, WANTED_POWER, SIZE_RATIO, LIKENESS, PULL, STAY = map(ROWS.index, STEERING)


@compiled
def corrected(
    spectra: Planes,
    helds: Planes,
    shorts: Planes,
    controls: Floats,
    sources: Planes,
    description: Floats,
    grid: Grid,
    steers: bool,  # noqa: FBT001
) -> Planes:
    """out = steer(blend(spectra, shorts)) * gain

    `shorts` is empty for a refiner. `sources` and `description` are the target's.
    `tsmnet.training.hybrid.passes` is the same for one channel, in plain torch.
    """
    out = np.empty(spectra.shape, np.float32)
    rows = np.zeros((len(ROWS), spectra.shape[3] + SLACK), np.float32)
    for frame in range(len(spectra)):
        result, held, source = out[frame], helds[frame], sources[frame]
        for control in (STEP_UP, STEP_DOWN):
            interpolate(controls[frame, control], grid.bins_in_bands, rows[control])
        for control in (ENVELOPE_STEP, ENVELOPE_LIFT):
            interpolate(controls[frame, control], grid.cells_in_bands, rows[control])
        _blend(spectra, shorts, frame, controls[frame], grid, rows, result)
        if steers:
            _steer(result, source, spectra[frame], held, rows)
        whole = _power(source)
        for c in range(spectra.shape[1]):
            # By each channel's share, so that panning changes no gain.
            floor = description[frame, FLOOR_POWER, 0] * (_power(source[c : c + 1]) / whole)
            _correct(result[c : c + 1], source[c : c + 1], held[c : c + 1], floor, grid, rows)
    return out


@inlined
def _power(spectrum: Floats) -> float:
    sums = repeat(0)
    for at in range(0, spectrum.size, LANES):
        sums += load(spectrum, at) * load(spectrum, at)
    return float(total(sums)) + TINY


@inlined
def _step(control: Vector) -> Vector:
    return MOST_STEP / 2 * (1 + control)


@inlined
def _blend(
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
def _correct(
    got: Floats, source: Floats, held: Floats, floor: float, grid: Grid, rows: Floats
) -> None:
    """got *= max(exp(min(exponent, MOST_UP)), min(LEAST_HELD * |held| / |got|, 1))

    exponent  = step up * max(bin off, 0) + step down * min(bin off, 0) + cell gain
    cell gain = (1 + envelope step) * (cell off + MOST_LIFT * envelope lift)
    """
    width, cells = got.shape[2], len(grid.edges) - 1
    for b in range(0, width, LANES):
        store(rows[BIN_POWER], b, inner(got, got, b))
        store(rows[WANTED], b, inner(source, source, b))
    sum_between(rows[BIN_POWER], grid.edges, rows[CELL_POWER])
    sum_between(rows[WANTED], grid.edges, rows[CELL_WANTED])
    whole, floor = repeat(0), floor + TINY
    for c in range(0, cells, LANES):
        wanted = load(rows[CELL_WANTED], c)
        whole += wanted
        off = (log(wanted + floor) - log(load(rows[CELL_POWER], c) + floor)) / 2
        move = clip(off, -MOST_UP, MOST_UP) + MOST_LIFT * load(rows[ENVELOPE_LIFT], c)
        store(rows[CELL_GAIN], c, (1 + load(rows[ENVELOPE_STEP], c)) * move)
    interpolate(rows[CELL_GAIN], grid.bins_in_cells, rows[BIN_GAIN])
    least = BIN_FLOOR * sqrt(repeat(total(whole))) + TINY**0.5
    # Short loops: the processor overlaps their turns, and cannot do so with one long chain.
    for b in range(0, width, LANES):
        ratio = (sqrt(load(rows[WANTED], b)) + least) / (sqrt(load(rows[BIN_POWER], b)) + least)
        store(rows[BIN_OFF], b, ratio)
    for b in range(0, width, LANES):
        store(rows[BIN_OFF], b, log(load(rows[BIN_OFF], b)))
    for b in range(0, width, LANES):
        off = load(rows[BIN_OFF], b)
        up = _step(load(rows[STEP_UP], b)) * clip(off, 0, MOST_UP)
        down = _step(load(rows[STEP_DOWN], b)) * clip(off, MOST_DOWN, 0)
        store(rows[BIN_GAIN], b, exp(minimum(up + down + load(rows[BIN_GAIN], b), MOST_UP)))
    for b in range(0, width, LANES):
        kept = LEAST_HELD**2 * inner(held, held, b)
        lowest = sqrt(kept / maximum(load(rows[BIN_POWER], b) + TINY, kept))
        gain = maximum(load(rows[BIN_GAIN], b), lowest)
        for at in (b, width + b):
            store(got, at, load(got, at) * gain)


@inlined
def _steer(got: Floats, wanted: Floats, long: Floats, held: Floats, rows: Floats) -> None:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase.

    With G and W as vectors over the channels:
    cosine = <G, W> / (|G| |W|), a complex number; likeness = |cosine|
    aim = W * (|G| / |W|) * (cosine / likeness)
    G = ((1 - move) * G + move * aim) / the growth of that sum

    A bin does not move as far as any channel's `long` rendering is `held` there.
    """
    width = got.shape[2]
    reals, imags = rows[REAL], rows[IMAG]
    for b in range(0, width, LANES):
        store(rows[BIN_POWER], b, inner(got, got, b))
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
        steps = _step(load(rows[STEP_UP], b)) + _step(load(rows[STEP_DOWN], b))
        free = repeat(1)
        for c in range(len(got)):
            whole, part = inner(long[c : c + 1], long[c : c + 1], b), held[c : c + 1]
            free = minimum(free, 1 - minimum(inner(part, part, b), whole) / (whole + TINY))
        move = minimum(steps * 0.5, MOST_STEER) * free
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
