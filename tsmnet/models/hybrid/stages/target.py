"""The source's magnitudes along the time map, which the output's should be, and their features.

Features are ratios of band levels, so neither gain nor panning changes a decision.
"""

import math

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Track
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import clip, log
from tsmnet.dsp.kernels.lanes import LANES, zeros
from tsmnet.dsp.kernels.rows import SLACK, gather, inner
from tsmnet.dsp.kernels.simd import absolute, load, maximum, minimum, repeat, sqrt, store
from tsmnet.dsp.kernels.tracing import Vector, traced
from tsmnet.dsp.spectra.fft import Planes, analyse, planes_shape
from tsmnet.dsp.spectra.stft import hann
from tsmnet.models.hybrid.config import SOURCE_FEATURES, TRAINED_OCTAVES, Framing
from tsmnet.models.hybrid.stages.bands import Grid, layout
from tsmnet.models.hybrid.stages.marks import (
    FIT,
    IS_ATTACK,
    IS_UNBROKEN,
    MARK_STEP,
    NOISINESS,
    PLACE,
    SPEED,
)
from tsmnet.models.hybrid.stages.renderings import CAUSAL_MARKS, Rendered

TINY = 1e-30
FLOOR = 1e-7  # of the local power: what lies further below counts as silence
MOST_LOG_RATIO = 8  # about 35 dB; further apart, two levels are simply unrelated
# Samples at 22,050 Hz, to either side:
LOCAL_REACH = 512  # over which the local power is taken
PROMINENCE_REACH = 1024  # from which a band may stand out

# The rows of a frame's description, by band: the features, then what they are made from.
BAND_MEANS = ("bare_power", "magnitude", "change")
ROWS = (*SOURCE_FEATURES, *BAND_MEANS, "mean_power", "local_power", "floor_power", "power")
row_of = ROWS.index
LEVEL, PROMINENCE, FLATNESS, FLUX = map(row_of, ("level", "prominence", "flatness", "flux"))
RISE, HEIGHT, OCTAVES, STRAIN = map(row_of, ("rise", "height", "speed", "strain"))
CLOSENESS, ATTACK, EXACTNESS, ONSET = map(row_of, ("fit", "attack", "exactness", "onset"))
TEXTURE = row_of("noisiness")
BARE_POWER, MAGNITUDE, CHANGE = map(row_of, BAND_MEANS)
MEAN_POWER, LOCAL_POWER = map(row_of, ("mean_power", "local_power"))
FLOOR_POWER, POWER = map(row_of, ("floor_power", "power"))


class Target:
    """At one framing, for all the passes that have it."""

    def __init__(
        self, rendered: Rendered, framing: Framing, *, is_causal: bool, has_pass: bool = True
    ) -> None:
        """Without a pass of its own, it serves only as a description for those of others."""
        self.layout = layout(framing, rendered.sample_rate)
        self._rendered = rendered
        self._every = self.layout.hop // rendered.step
        self._local_reach = min(8, max(1, LOCAL_REACH // framing.hop))
        self._reach = min(4, max(1, PROMINENCE_REACH // framing.hop))
        self._ahead = int(not is_causal)  # 1 if means over frames also take in later ones
        half = min(framing.window // 2, CAUSAL_MARKS) if is_causal else framing.window // 2
        self._half = half // MARK_STEP
        self._floored = 0
        self._has_pass = has_pass
        shape = planes_shape(len(rendered.source.held[0]), self.layout.size)
        self.spectra = Track(*shape, is_zeroed=False)
        self.magnitudes = Track(shape[-1], is_zeroed=False)
        self.description = Track(len(ROWS), len(self.layout.height))
        self._work = zeros(len(BAND_MEANS), shape[-1] + SLACK)

    def advance(self) -> None:
        marks, every = self._rendered.marks, self._every
        is_end, known = marks.is_closed, marks.stop
        half, ahead = self._half, self._ahead
        first, described = self.magnitudes.stop, self.description.stop
        stop = max(first, (known - (1 if is_end else half)) // every + 1)
        if stop == first and not is_end:
            return
        if stop > first:
            self._measure(first, stop)
        floored = stop if is_end else max(0, stop - ahead * self._local_reach)
        finished = stop if is_end else max(0, floored - ahead * self._reach)
        rows, start = self.description.held
        table, first_mark = marks.held
        _set_floors(
            rows[: stop - start],
            first=self._floored - start,
            stop=floored - start,
            reach=self._local_reach,
            ahead=ahead,
        )
        _describe(
            rows[: stop - start],
            self.layout.height,
            table[: known - first_mark],
            first=described - start,
            stop=finished - start,
            reach=self._reach,
            ahead=ahead,
            first_mark=start * every - first_mark,
            marks_a_frame=every,
            mark_reach=half,
        )
        self._floored = floored
        self.description.stop = finished
        self.description.is_closed = is_end

    def release(self, position: int) -> None:
        frame = position // self.layout.hop - 2
        self.description.release(frame - 2 * (self._local_reach + self._reach))

    def release_bins(self, frame: int) -> None:
        """They are far larger than the description, and go as soon as the last pass is done."""
        self.spectra.release(frame)
        self.magnitudes.release(min(frame, self.magnitudes.stop - 1))

    def _measure(self, first: int, stop: int) -> None:
        marks = self._rendered.marks.between(first * self._every, stop * self._every)
        taken = marks[:: self._every, PLACE].astype(np.int64)
        kept = self.spectra.opened(first, stop)
        spectra = analyse(self._rendered.source.excerpt(), taken, hann(self.layout.size), kept)
        _measure(
            spectra,
            self.layout.grid,
            self.magnitudes.opened(max(0, first - 1), stop),
            self.description.opened(first, stop),
            self._work,
        )
        self.spectra.stop = self.magnitudes.stop = stop
        if not self._has_pass:
            self.release_bins(stop)


@inlined
def band_means(values: Floats, grid: Grid, out: Floats) -> None:
    """Of a row of bins."""
    gather(values, grid.bins_as_cells, out)
    for at in range(0, len(grid.band_weights), LANES):
        store(out, at, load(out, at) * load(grid.band_weights, at))


@compiled
def _measure(spectra: Planes, grid: Grid, magnitudes: Floats, rows: Floats, values: Floats) -> None:
    """magnitude = sqrt(the sum of |X|^2 over the channels), by bin

    Each band gets the means of magnitude^2, of magnitude, and of |magnitude - the last frame's|.
    `magnitudes` starts with the frame before these, if there is one.
    """
    width, bands = spectra.shape[3], len(grid.cells_in_bands.firsts)
    earlier = len(magnitudes) - len(spectra)
    for frame in range(len(spectra)):
        spectrum, now = spectra[frame], magnitudes[frame + earlier]
        before = magnitudes[max(0, frame + earlier - 1)]
        for at in range(0, width, LANES):
            power = inner(spectrum, spectrum, at)
            store(now, at, sqrt(power))
            store(values, at, power)
            store(values, width + SLACK + at, load(now, at))
            store(values, 2 * (width + SLACK) + at, absolute(load(now, at) - load(before, at)))
        for index in range(len(values)):
            band_means(values[index], grid, rows[frame, BARE_POWER + index])
        mean = 0.0
        for band in range(bands):
            mean += rows[frame, BARE_POWER, band] / bands
        for band in range(0, rows.shape[2], LANES):
            _set(rows, frame, MEAN_POWER, band, repeat(mean))


@traced
def _get(rows: Floats, frame: int, row: int, band: int) -> Vector:
    return load(rows, (frame * rows.shape[1] + row) * rows.shape[2] + band)


@traced
def _set(rows: Floats, frame: int, row: int, band: int, value: Vector) -> None:
    store(rows, (frame * rows.shape[1] + row) * rows.shape[2] + band, value)


@inlined
def _smooth(rows: Floats, frame: int, row: int, band: int, reach: int, ahead: int) -> Vector:
    """Summed afresh for each frame: a running sum would carry a loud frame's rounding on."""
    low, high = max(0, frame - reach), min(len(rows), frame + ahead * reach + 1)
    sums = repeat(0)
    for other in range(low, high):
        sums += _get(rows, other, row, band)
    return sums * (1 / (high - low))


@compiled
def _set_floors(rows: Floats, first: int, stop: int, reach: int, ahead: int) -> None:
    """local power = the mean of all bands' power, over `reach` frames before and perhaps after
    floor = FLOOR * local power
    power = bare power + floor
    """
    for frame in range(first, stop):
        local = _smooth(rows, frame, MEAN_POWER, 0, reach, ahead) + TINY
        floor = FLOOR * local + TINY
        for band in range(0, rows.shape[2], LANES):
            _set(rows, frame, LOCAL_POWER, band, local)
            _set(rows, frame, FLOOR_POWER, band, floor)
            _set(rows, frame, POWER, band, _get(rows, frame, BARE_POWER, band) + floor)


@compiled
def _describe(
    rows: Floats,
    height: Floats,
    marks: np.ndarray,
    first: int,
    stop: int,
    reach: int,
    ahead: int,
    first_mark: int,
    marks_a_frame: int,
    mark_reach: int,
) -> None:
    """Sets the features of the frames from `first` to `stop`.

    level      = log(power / local power)
    prominence = log(power / its mean over `reach` frames)
    flatness   = log(magnitude^2 / power)
    flux       = change / magnitude
    rise       = log(mean power / that of the frame before); onset is the same for one band
    speed      = log2(speed); strain = sqrt(|that|)
    fit        = WSOLA's, from 0.5 to 1, or 0.25 in an unbroken run; exactness = -log(1 - fit)
    attack     = sqrt(the share of attacks among the marks within `mark_reach`)

    Scales and offsets then bring each to about -1 to 1. The weights were trained on them.
    """
    for frame in range(first, stop):
        mark, before = first_mark + frame * marks_a_frame, max(0, frame - 1)
        octaves = min(max(math.log2(marks[mark, SPEED]), -TRAINED_OCTAVES), TRAINED_OCTAVES)
        fit = 0.25 if marks[mark, IS_UNBROKEN] else min(max(marks[mark, FIT], 0.5), 1.0)
        attacks = 0.0
        for other in range(max(0, mark - mark_reach), min(len(marks), mark + mark_reach)):
            attacks += marks[other, IS_ATTACK]
        floor = _get(rows, frame, FLOOR_POWER, 0)
        earlier = _get(rows, before, MEAN_POWER, 0) + _get(rows, before, FLOOR_POWER, 0)
        rise = log(_get(rows, frame, MEAN_POWER, 0) + floor) - log(earlier)
        for band in range(0, len(height), LANES):
            power, level = _get(rows, frame, POWER, band), _get(rows, frame, MAGNITUDE, band)
            share = power / _get(rows, frame, LOCAL_POWER, band)
            prominence = log(power / _smooth(rows, frame, POWER, band, reach, ahead) + TINY)
            usual = _smooth(rows, frame, MAGNITUDE, band, 1, ahead) + sqrt(floor)
            growth = log(power) - log(_get(rows, before, POWER, band))
            _set(rows, frame, LEVEL, band, log(share) / 6 + 0.5)
            _set(rows, frame, PROMINENCE, band, maximum(prominence, -MOST_LOG_RATIO) / 2)
            _set(rows, frame, FLATNESS, band, log(level * level / power + 0.01) + 1)
            _set(rows, frame, FLUX, band, 2 * _get(rows, frame, CHANGE, band) / usual - 0.5)
            _set(rows, frame, RISE, band, clip(rise, -3, 3))
            _set(rows, frame, HEIGHT, band, 2 * minimum(load(height, band), 1) - 1)
            _set(rows, frame, OCTAVES, band, repeat(octaves))
            _set(rows, frame, STRAIN, band, repeat(math.sqrt(abs(octaves)) - 0.5))
            _set(rows, frame, CLOSENESS, band, repeat(4 * fit - 3))
            _set(rows, frame, ATTACK, band, repeat(2 * math.sqrt(attacks / (2 * mark_reach))))
            _set(rows, frame, EXACTNESS, band, log(repeat(1.0003 - fit)) * -0.4 - 1)
            _set(rows, frame, ONSET, band, clip(growth, -3, 3))
            _set(rows, frame, TEXTURE, band, repeat(2 * marks[mark, NOISINESS]))
