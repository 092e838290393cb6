"""Sums over the bins of each spectral peak, for compiled loops. A peak reaches to the next valley.

Valleys come unpredictably, so nothing here branches on them.
"""

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import inlined
from tsmnet.dsp.kernels.functions import first_lanes
from tsmnet.dsp.kernels.lanes import LANES
from tsmnet.dsp.kernels.rows import SLACK
from tsmnet.dsp.kernels.simd import (
    BITS,
    if_below,
    is_below,
    lane_numbers,
    load,
    load_index,
    load_one,
    picked,
    repeat,
    rotated,
    store,
)
from tsmnet.dsp.kernels.tracing import Vector, traced

POWER = 1  # the row of a table that has the peaks. It reads the slack of the row before, as silence
NUMBERS, ENDS, *JOINS = range(2 + len(BITS))  # the rows that say which peak each bin is in
PEAK_ROWS = JOINS[-1] + 1


@inlined
def sum_by_peak(table: Floats, peaks: Floats, sums: Floats) -> int:
    """Counts the peaks, and fills `peaks`.

    `table` is (fields, bins) and `sums` is (fields, peaks). Zeros follow the last peak's sums.
    """
    row, last = table.shape[1], repeat(0)
    for b in range(0, row - SLACK, LANES):
        last = _number(table, b, last, peaks)
    before = -1
    for b in range(0, row - SLACK, LANES):
        first = load_index(peaks, b)
        goes_on = first_lanes(1 - (first - before))
        for field in range(len(table)):
            at = field * row + first
            store(sums, at, _summed(table, field, peaks, b) + goes_on * load_one(sums, at))
        before = load_index(peaks, b + LANES - 1)
    for field in range(len(table)):
        store(sums, field * row + before + 1, 0)
    return before + 1


@traced
def by_bin(rows: Floats, row: int, peaks: Floats, b: int) -> Vector:
    """A value of each bin's peak. A vector of bins has no more peaks than a vector holds."""
    values = load(rows, row * rows.shape[1] + load_index(peaks, b))
    return picked(values, load(peaks, b) - load_one(peaks, b))


@traced
def _number(table: Floats, b: int, last: Vector, peaks: Floats) -> Vector:
    """For a vector of bins. Takes the number of the peak before them, and gives their last one's.

    numbers = that of each bin's peak
    ends    = the last lane of the first peak here, of the second, and so on
    joins   = 1 if a bin's peak also has the lane 1 before it; 2 before it; 4 before it...
    """
    row = table.shape[1]
    before, valley, after = (load(table, POWER * row + b + step) for step in (-2, -1, 0))
    counts = if_below(after, valley, 0, is_below(valley, before))
    for bit in BITS:
        counts += rotated(counts, bit) * (1 - first_lanes(bit))
    store(peaks, NUMBERS * row + b, last + counts)
    ends, limits = repeat(0), picked(counts, repeat(0)) + lane_numbers() + 0.5
    for bit, joins in reversed([*zip(BITS, JOINS, strict=True)]):
        ends = if_below(picked(counts, ends + bit), limits, ends + bit, ends)
        is_one_peak = is_below(counts - 0.5, rotated(counts, bit))
        store(peaks, joins * row + b, is_one_peak * (1 - first_lanes(bit)))
    store(peaks, ENDS * row + b, ends)
    return last + picked(counts, repeat(LANES - 1))


@traced
def _summed(table: Floats, field: int, peaks: Floats, b: int) -> Vector:
    """By peak, over one vector of bins."""
    row = table.shape[1]
    running = load(table, field * row + b)
    for bit, joins in zip(BITS, JOINS, strict=True):
        running += load(peaks, joins * row + b) * rotated(running, bit)
    return picked(running, load(peaks, ENDS * row + b))
