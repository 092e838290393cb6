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
PEAK_ROWS = 2  # that say which peak each bin is in
NUMBERS, ENDS = range(PEAK_ROWS)
FIELDS_AT_ONCE = 4


@inlined
def sum_by_peak(table: Floats, peaks: Floats, sums: Floats) -> int:
    """Counts the peaks, and fills `peaks`.

    `table` is (fields, bins), and its fields are a multiple of FIELDS_AT_ONCE. `sums` is
    (fields, peaks), and zeros follow the last peak's.
    """
    row, last = table.shape[1], repeat(0)
    for b in range(0, row - SLACK, LANES):
        last = _number(table, b, last, peaks)
    before = -1
    for b in range(0, row - SLACK, LANES):
        first = load_index(peaks, b)
        goes_on = first_lanes(1 - (first - before))
        for field in range(0, len(table), FIELDS_AT_ONCE):
            _add(table, field, peaks, b, goes_on, sums)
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
    """
    row = table.shape[1]
    before, valley, after = (load(table, POWER * row + b + step) for step in (-2, -1, 0))
    counts = if_below(after, valley, 0, is_below(valley, before))
    for bit in BITS:
        counts += rotated(counts, bit) * (1 - first_lanes(bit))
    store(peaks, NUMBERS * row + b, last + counts)
    ends, limits = repeat(0), picked(counts, repeat(0)) + lane_numbers() + 0.5
    for bit in reversed(BITS):
        ends = if_below(picked(counts, ends + bit), limits, ends + bit, ends)
    store(peaks, ENDS * row + b, ends)
    return last + picked(counts, repeat(LANES - 1))


@traced
def _add(table: Floats, first: int, peaks: Floats, b: int, goes_on: Vector, sums: Floats) -> None:
    """For one vector of bins, and FIELDS_AT_ONCE. Its first peak may go on from the last vector."""
    row, peak = table.shape[1], load_index(peaks, b)
    numbers, ends = load(peaks, NUMBERS * row + b), load(peaks, ENDS * row + b)
    # Whether the lane so far before each is in the same peak.
    joins = [
        is_below(numbers + (1e9 * first_lanes(bit) - 0.5), rotated(numbers, bit)) for bit in BITS
    ]
    for field in range(FIELDS_AT_ONCE):
        running, at = load(table, (first + field) * row + b), (first + field) * row + peak
        for bit, is_joined in zip(BITS, joins, strict=True):
            running += is_joined * rotated(running, bit)
        store(sums, at, picked(running, ends) + goes_on * load_one(sums, at))
