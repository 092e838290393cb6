"""Windowed real transforms, which cut and overlap their frames on the way.

numpy's transform is built for the oldest processors, and took half of a stretch's time.
"""

import threading
from functools import cache
from typing import Any

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import Complex, load_pair, product, store_pair
from tsmnet.dsp.kernels.lanes import LANES, aligned, padded, zeros
from tsmnet.dsp.kernels.simd import (
    if_below,
    lane_numbers,
    load,
    load_index,
    load_one,
    mirrored,
    prefetch,
    repeat,
    store,
    transposed,
    unzipped,
    zipped,
)
from tsmnet.dsp.kernels.tracing import Fixed, traced
from tsmnet.dsp.spectra.butterflies import butterfly, crossed, dft
from tsmnet.dsp.spectra.fft_plan import GAP, POINT, RADIX, TWIDDLE, plan
from tsmnet.dsp.spectra.stft import Positions

Planes = Floats  # spectra as (frames, channels, real and imaginary, bins padded with zeros)

SQUARE, QUARTER = LANES * POINT, LANES * POINT // 4  # in floats: as many rows as there are lanes
_this_thread = threading.local()


@cache
def planes_shape(channels: int, size: int) -> tuple[int, int, int]:
    """Of one frame."""
    return channels, 2, padded(size // 2 + 1)


def analyse(
    source: Excerpt, centres: Positions, window: Floats, out: Planes | None = None
) -> Planes:
    """out[n, k] = sum(window[i] * audio[centres[n] - size / 2 + i] * exp(-2 pi j i k / size))

    Outside the excerpt, the audio is silent.
    """
    if out is None:
        out = aligned((len(centres), *planes_shape(len(source.audio), len(window))))
    _transform(*source, centres, window, out, False, *_tables(len(window)))
    return out


def synthesise(spectra: Planes, centres: Positions, window: Floats, into: Excerpt) -> None:
    """audio[centres[n] - size / 2 + i] += window[i] * inverse transform of spectra[n], at i

    What falls outside the excerpt is left out.
    """
    _transform(*into, centres, window, spectra, True, *_tables(len(window)))


def _tables(size: int) -> tuple[Any, ...]:
    """The plan, and then this thread's room for a frame as rows and in its natural order."""
    kept: dict[Any, tuple[Any, ...]] = vars(_this_thread)
    if size not in kept:
        found = plan(size)
        natural = zeros(2, padded(size // 2) + 3 * LANES)
        kept[size] = (*found, zeros(size // 2 // found.columns, POINT), natural)
    return kept[size]


@compiled
def _transform(
    audio: Audio,
    offset: int,
    length: int,
    centres: Positions,
    window: Floats,
    spectra: Planes,
    is_inverse: bool,  # noqa: FBT001
    columns: int,
    steps: np.ndarray,
    twiddles: Floats,
    places: np.ndarray,
    turns: Floats,
    roots: Floats,
    rows: Floats,
    natural: Floats,
) -> None:
    """The inverse is the forward transform of the conjugate, conjugated.

    In `natural`, the points begin after one vector of zeros.
    """
    for frame in range(len(centres)):
        start = centres[frame] - offset - len(window) // 2
        for channel in range(len(audio)):
            at = (frame * len(audio) + channel) * 2 * spectra.shape[3]
            if is_inverse:
                _tangle(spectra, at, columns, roots, natural, rows)
            else:
                _cut(audio, channel, start, length, window, columns, natural, rows)
            for step in range(len(steps)):
                radix, gap, first = steps[step, RADIX], steps[step, GAP], 0
                while first < rows.size:
                    turn = steps[step, TWIDDLE]
                    for row in range(first, first + gap, POINT):
                        if radix == 8 and gap == POINT:
                            _last_butterfly(rows, row)
                        elif radix == 8:
                            _butterfly(rows, row, gap, twiddles, turn, 8)
                        elif radix == 4:
                            _butterfly(rows, row, gap, twiddles, turn, 4)
                        elif radix == 3:
                            _butterfly(rows, row, gap, twiddles, turn, 3)
                        elif radix == 5:
                            _butterfly(rows, row, gap, twiddles, turn, 5)
                        else:
                            _butterfly(rows, row, gap, twiddles, turn, 2)
                        turn += 2 * (radix - 1)
                    first += radix * gap
            # Last first, so that the others overwrite what its idle lanes leave.
            for first in range(len(places) - LANES, -1, -LANES):
                # The next frame's bins and its new samples, which would otherwise be waited for.
                prefetch(spectra, at + 2 * spectra.shape[3] + first * POINT, SQUARE)
                beyond = channel * audio.shape[1] + start + len(window)
                prefetch(audio, beyond + first * POINT // 4, QUARTER)
                if columns == LANES:
                    _across(rows, places, turns, first, natural, LANES)
                elif columns == 4:
                    _across(rows, places, turns, first, natural, 4)
                elif LANES > 8:
                    _across(rows, places, turns, first, natural, 8)
            if is_inverse:
                _overlap(natural, window, audio, channel, start, length)
            else:
                _untangle(natural, len(window) // 2, roots, spectra, at)


@traced
def _butterfly(rows: Floats, row: int, gap: int, twiddles: Floats, turn: int, radix: Fixed) -> None:
    points = dft([load_pair(rows, row + n * gap, LANES) for n in range(radix)])
    for n, point in enumerate(points):
        if n:
            at = turn + 2 * (n - 1)
            point = product(point, (load_one(twiddles, at), load_one(twiddles, at + 1)))
        store_pair(rows, row + n * gap, LANES, point)


@traced
def _last_butterfly(rows: Floats, row: int) -> None:
    """Its twiddles are all 1."""
    points = dft([load_pair(rows, row + n * POINT, LANES) for n in range(8)])
    for n, point in enumerate(points):
        store_pair(rows, row + n * POINT, LANES, point)


@traced
def _across(
    rows: Floats, places: np.ndarray, turns: Floats, first: int, natural: Floats, columns: Fixed
) -> None:
    """Turns a square of rows, and transforms each across its columns."""
    points = [
        product(
            load_pair(rows, load_index(places, first + n), LANES),
            load_pair(turns, (first + n) * POINT, LANES),
        )
        for n in range(LANES)
    ]
    reals, imags = (transposed([point[part] for point in points]) for part in (0, 1))
    for n, point in enumerate(dft([*zip(reals, imags, strict=True)][:columns])):
        store_pair(natural, LANES + first + n * rows.shape[0], natural.shape[1], point)


@inlined
def _cut(
    audio: Audio,
    channel: int,
    start: int,
    length: int,
    window: Floats,
    columns: int,
    spare: Floats,
    rows: Floats,
) -> None:
    """The even samples become the real parts, and the odd ones the imaginary parts."""
    first, size = channel * audio.shape[1] + start, len(window)
    if columns == LANES and 0 <= start <= length - size:
        for i in range(0, size, POINT):
            low = load(audio, first + i) * load(window, i)
            high = load(audio, first + i + LANES) * load(window, i + LANES)
            store_pair(rows, i, LANES, unzipped(low, high))
        return
    for i in range(0, size + POINT, LANES):
        store(spare, i, 0)
    i, stop = max(0, -start), min(size, length - start)
    while i < stop:
        if i + LANES <= stop:
            store(spare, i, load(audio, first + i) * load(window, i))
            i += LANES
        else:
            store(spare, i, load_one(audio, first + i) * load_one(window, i))
            store(spare, i + 1, 0)
            i += 1
    for row in range(len(rows)):
        low, high = load_pair(spare, 2 * columns * row, LANES)
        store_pair(rows, row * POINT, LANES, unzipped(low, high))


@inlined
def _untangle(natural: Floats, points: int, roots: Floats, spectra: Planes, first: int) -> None:
    apart, width = natural.shape[1], spectra.shape[3]
    for part in range(
        2
    ):  # the transform is periodic; the zeros around it give those of the padding
        store(natural, part * apart, 0)
        store(natural, part * apart + LANES + points, 0)
        natural[part, LANES + points] = natural[part, LANES]
    store_pair(spectra, first + width - LANES, width, (repeat(0), repeat(0)))
    for k in range(0, points // 2 + 1, LANES):
        point = load_pair(natural, LANES + k, apart)
        low, high = _untangled(point, load_pair(natural, points - k + 1, apart), roots, k)
        mirror = points - k + 1 - LANES
        if mirror >= 0:
            store_pair(spectra, first + mirror, width, (mirrored(high[0]), 0 - mirrored(high[1])))
        store_pair(spectra, first + k, width, low)


@inlined
def _tangle(
    spectra: Planes, first: int, columns: int, roots: Floats, spare: Floats, rows: Floats
) -> None:
    points, width = len(rows) * columns, spectra.shape[3]
    if columns < LANES:  # the last row's vectors would reach outside the frame
        for at in range(0, 2 * width, LANES):
            store(spare, LANES + at, load(spectra, first + at))
    for row in range(len(rows)):
        k = row * columns
        if columns < LANES:
            x, y = load_pair(spare, LANES + k, width)
            u, v = load_pair(spare, points - k + 1, width)
        else:
            x, y = load_pair(spectra, first + k, width)
            u, v = load_pair(spectra, first + points - k + 1 - LANES, width)
        store_pair(rows, row * POINT, LANES, _untangled((x, 0 - y), (u, 0 - v), roots, k)[0])
    # The first and the last bin are real by nature.
    lowest, highest = load_one(spectra, first), load_one(spectra, first + points)
    x, y = load_pair(rows, 0, LANES)
    x, y = (
        if_below(0, lane_numbers(), x, lowest + highest),
        if_below(0, lane_numbers(), y, highest - lowest),
    )
    store_pair(rows, 0, LANES, (x, y))


@inlined
def _overlap(
    natural: Floats, window: Floats, audio: Audio, channel: int, start: int, length: int
) -> None:
    first, scale = channel * audio.shape[1] + start, np.float32(2 / len(window))
    i, stop = max(0, -start), min(len(window), length - start)
    while i < stop:
        while i + POINT <= stop and not i & 1:
            real, imag = load_pair(natural, LANES + (i >> 1), natural.shape[1])
            low, high = zipped(real * scale, imag * -scale)
            low = load(audio, first + i) + low * load(window, i)
            high = load(audio, first + i + LANES) + high * load(window, i + LANES)
            store_pair(audio, first + i, LANES, (low, high))
            i += POINT
        if i < stop:
            value = natural[i & 1, LANES + (i >> 1)] * (-scale if i & 1 else scale)
            audio[channel, start + i] += value * window[i]
            i += 1


@traced
def _untangled(point: Complex, mirror: Complex, roots: Floats, k: int) -> tuple[Complex, Complex]:
    """Twice the real frame's bins from `k` on, given the transform of its even and odd samples.

    Then the conjugates of the bins that lie as far from the end.
    """
    even, odd = butterfly(point, (mirrored(mirror[0]), 0 - mirrored(mirror[1])))
    return crossed(even, product(odd, load_pair(roots, k, roots.shape[1])))
