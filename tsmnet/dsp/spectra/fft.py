"""Windowed real transforms of eight frames at once, one in each lane of a vector.

numpy's transform is built for the oldest processors, and took half of a stretch's time. These do
the same sums several times as fast, and cut and overlap the frames on the way.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.simd import LANES, Vector, aligned, load, load_one, padded, store, transpose
from tsmnet.dsp.spectra.stft import Positions

Planes = Floats  # spectra as (frames, channels, real and imaginary, bins padded with zeros)
Complex = tuple[Vector, Vector]

POINT = 2 * LANES  # floats in one complex point of all lanes
CACHED_POINTS = 256  # a part this small goes through all its steps at once, in the nearest cache
SIN_60 = 0.75**0.5
COS_72, SIN_72 = np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)
COS_144, SIN_144 = np.cos(0.8 * np.pi), np.sin(0.8 * np.pi)


class Plan(NamedTuple):
    """A real frame is transformed as half as many complex points, by decimation in frequency."""

    steps: NDArray[np.int64]  # rows of radix, length of a part, first point and end
    places: NDArray[np.int64]  # where each frequency ends up, in floats; the first again at the end
    roots: Floats  # (size, 2): of unity


@cache
def plan(size: int) -> Plan:
    """`size` is a multiple of 8, with no prime factor above 5."""
    points = size // 2
    radices: list[int] = []
    for radix in (4, 2, 3, 5):
        while points % (radix * np.prod(radices, dtype=int)) == 0:
            radices.append(radix)
    if size % LANES or np.prod(radices) != points:
        raise ValueError(f"no transform of {size} samples")
    radices.reverse()
    places = np.zeros(1, np.int64)
    for radix in reversed(radices):
        places = (places[:, None] + len(places) * np.arange(radix)).ravel()
    angles = -2 * np.pi * np.arange(size) / size
    roots = np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32)
    return Plan(np.array(_steps(radices, points, 0, points)), POINT * np.r_[places, 0], roots)


def _steps(radices: list[int], length: int, first: int, end: int) -> list[tuple[int, ...]]:
    if not radices:
        return []
    part = length // radices[0]
    span = part if length > CACHED_POINTS else end - first
    later = (_steps(radices[1:], part, start, start + span) for start in range(first, end, span))
    return [(radices[0], length, first, end), *(step for steps in later for step in steps)]


@cache
def planes_shape(channels: int, size: int) -> tuple[int, int, int]:
    """Of one frame."""
    return channels, 2, padded(size // 2 + 1)


def analyse(
    source: Excerpt, centres: Positions, window: Floats, out: Planes | None = None
) -> Planes:
    """The spectra of the frames at `centres`. Outside the excerpt, the audio is silent."""
    if out is None:
        out = aligned((len(centres), *planes_shape(len(source.audio), len(window))), np.float32)
    _analyse(source.audio, source.length, centres - source.start, window, *plan(len(window)), out)
    return out


def synthesise(spectra: Planes, centres: Positions, window: Floats, audio: Audio) -> None:
    """Adds the frames into `audio`, less what falls outside it."""
    _synthesise(spectra, centres, window, *plan(len(window)), audio)


@compiled
def _analyse(
    audio: Audio,
    length: int,
    centres: Positions,
    window: Floats,
    steps: np.ndarray,
    places: np.ndarray,
    roots: Floats,
    out: Planes,
) -> None:
    """out[n, k] = sum(window[i] * audio[centres[n] - size / 2 + i] * exp(-2 pi j i k / size))"""
    size, channels, width = len(window), len(audio), out.shape[3]
    points = size // 2
    rows = len(centres) * channels
    work = np.empty(points * POINT, np.float32)
    block = np.empty(2 * LANES * LANES, np.float32)
    starts = np.empty(LANES, np.int64)
    for first in range(0, rows, LANES):
        used = min(LANES, rows - first)
        is_inside = True
        for lane in range(LANES):
            row = first + min(lane, used - 1)
            start = centres[row // channels] - points
            is_inside &= 0 <= start <= length - size
            starts[lane] = row % channels * audio.shape[1] + start
        given = audio
        if not is_inside:
            given = np.zeros((LANES, size), np.float32)
            for lane in range(LANES):
                row = first + min(lane, used - 1)
                start = centres[row // channels] - points
                for i in range(max(0, -start), min(size, length - start)):
                    given[lane, i] = audio[row % channels, start + i]
                starts[lane] = lane * size
        for i in range(0, size, LANES):
            taper = load(window, i) * 0.5
            for lane in range(LANES):
                store(work, (i + lane) * LANES, load(given, starts[lane] + i) * taper)
            transpose(work, i * LANES)
        _transform(work, steps, roots)
        for low in range(0, width, LANES):
            for index in range(LANES):
                k = min(low + index, points)
                real, imag = _untangled(
                    _get(work, places[k]), _get(work, places[points - k]), roots, k
                )
                if low + index > points:
                    real, imag = real * 0, imag * 0
                store(block, index * LANES, real)
                store(block, (LANES + index) * LANES, imag)
            transpose(block, 0)
            transpose(block, LANES * LANES)
            for lane in range(used):
                at = (first + lane) * 2 * width + low
                store(out, at, load(block, lane * LANES))
                store(out, at + width, load(block, (LANES + lane) * LANES))


@compiled
def _synthesise(
    spectra: Planes,
    centres: Positions,
    window: Floats,
    steps: np.ndarray,
    places: np.ndarray,
    roots: Floats,
    audio: Audio,
) -> None:
    """audio[centres[n] - size / 2 + i] += window[i] * inverse transform of spectra[n], at i

    The inverse is the forward transform of the conjugate, conjugated.
    """
    size, channels, width = len(window), len(audio), spectra.shape[3]
    points, length = size // 2, audio.shape[1]
    rows = len(centres) * channels
    work = np.empty(width * POINT, np.float32)
    block = np.empty(2 * LANES * LANES, np.float32)
    stride = size + POINT  # rows a power of two apart would push each other out of the cache
    frames = np.empty(LANES * stride, np.float32)
    scale = np.float32(1 / size)
    for first in range(0, rows, LANES):
        used = min(LANES, rows - first)
        for low in range(0, width, LANES):
            for lane in range(LANES):
                at = (first + min(lane, used - 1)) * 2 * width + low
                store(block, lane * LANES, load(spectra, at))
                store(block, (LANES + lane) * LANES, load(spectra, at + width))
            transpose(block, 0)
            transpose(block, LANES * LANES)
            for index in range(LANES):
                real, imag = load(block, index * LANES), load(block, (LANES + index) * LANES)
                _put(work, (low + index) * POINT, (real, imag * -1))
        for at in (LANES, points * POINT + LANES):  # the bins that are real by nature
            store(work, at, load(work, at) * 0)
        for k in range(points // 2 + 1):
            one, other = _get(work, k * POINT), _get(work, (points - k) * POINT)
            _put(work, k * POINT, _untangled(one, other, roots, k))
            _put(work, (points - k) * POINT, _untangled(other, one, roots, points - k))
        _transform(work, steps, roots)
        for i in range(0, size, LANES):
            for index in range(LANES // 2):
                real, imag = _get(work, places[i // 2 + index])
                _put(block, index * POINT, (real, imag * -1))
            transpose(block, 0)
            taper = load(window, i) * scale
            for lane in range(LANES):
                store(frames, lane * stride + i, load(block, lane * LANES) * taper)
        for lane in range(used):
            channel, start = (first + lane) % channels, centres[(first + lane) // channels] - points
            low, high = max(0, -start), min(size, length - start)
            whole = low + max(0, high - low) // LANES * LANES
            for i in range(low, whole, LANES):
                at = channel * length + start + i
                store(audio, at, load(audio, at) + load(frames, lane * stride + i))
            for i in range(whole, high):
                audio[channel, start + i] += frames[lane * stride + i]


@inlined
def _get(work: Floats, at: int) -> Complex:
    return load(work, at), load(work, at + LANES)


@inlined
def _put(work: Floats, at: int, value: Complex) -> None:
    store(work, at, value[0])
    store(work, at + LANES, value[1])


@inlined
def _turned(value: Complex, roots: Floats, index: int) -> Complex:
    cosine, sine = load_one(roots, 2 * index), load_one(roots, 2 * index + 1)
    return value[0] * cosine - value[1] * sine, value[0] * sine + value[1] * cosine


@inlined
def _butterfly(one: Complex, other: Complex) -> tuple[Complex, Complex]:
    """Their sum and their difference."""
    return (one[0] + other[0], one[1] + other[1]), (one[0] - other[0], one[1] - other[1])


@inlined
def _crossed(one: Complex, other: Complex) -> tuple[Complex, Complex]:
    """`one` minus and plus i times `other`."""
    return (one[0] + other[1], one[1] - other[0]), (one[0] - other[1], one[1] + other[0])


@inlined
def _sum(one: Complex, weight: float, other: Complex, other_weight: float) -> Complex:
    return one[0] * weight + other[0] * other_weight, one[1] * weight + other[1] * other_weight


@inlined
def _untangled(point: Complex, mirror: Complex, roots: Floats, k: int) -> Complex:
    """Twice bin `k` of the real frame, from the transform of its even and odd samples."""
    even, odd = _butterfly(point, (mirror[0], mirror[1] * -1))
    return _crossed(even, _turned(odd, roots, k))[0]


@compiled
def _transform(work: Floats, steps: np.ndarray, roots: Floats) -> None:
    """The complex transform of each lane, in place. `Plan.places` gives the results' order."""
    for row in range(len(steps)):
        radix, length = steps[row, 0], steps[row, 1]
        first, end = steps[row, 2] * POINT, steps[row, 3] * POINT
        gap, stride = length // radix * POINT, len(roots) // length
        if length == 4:  # the last step turns nothing
            for at in range(first, end, 4 * POINT):
                a, b, c, d = _four(work, at, POINT)
                _put(work, at, a)
                _put(work, at + POINT, b)
                _put(work, at + 2 * POINT, c)
                _put(work, at + 3 * POINT, d)
            continue
        for start in range(first, end, length * POINT):
            turn = 0
            for at in range(start, start + gap, POINT):
                if radix == 4:
                    a, b, c, d = _four(work, at, gap)
                    _put(work, at + 2 * gap, _turned(c, roots, 2 * turn))
                    _put(work, at + 3 * gap, _turned(d, roots, 3 * turn))
                elif radix == 2:
                    a, b = _butterfly(_get(work, at), _get(work, at + gap))
                elif radix == 3:
                    a, b, c = _three(work, at, gap)
                    _put(work, at + 2 * gap, _turned(c, roots, 2 * turn))
                else:
                    a, b, c, d, e = _five(work, at, gap)
                    _put(work, at + 2 * gap, _turned(c, roots, 2 * turn))
                    _put(work, at + 3 * gap, _turned(d, roots, 3 * turn))
                    _put(work, at + 4 * gap, _turned(e, roots, 4 * turn))
                _put(work, at, a)
                _put(work, at + gap, _turned(b, roots, turn))
                turn += stride


@inlined
def _three(work: Floats, at: int, gap: int) -> tuple[Complex, Complex, Complex]:
    first = _get(work, at)
    both, apart = _butterfly(_get(work, at + gap), _get(work, at + 2 * gap))
    one, two = _crossed(_sum(first, 1, both, -0.5), (apart[0] * SIN_60, apart[1] * SIN_60))
    return _butterfly(first, both)[0], one, two


@inlined
def _four(work: Floats, at: int, gap: int) -> tuple[Complex, Complex, Complex, Complex]:
    evens, evens_apart = _butterfly(_get(work, at), _get(work, at + 2 * gap))
    odds, odds_apart = _butterfly(_get(work, at + gap), _get(work, at + 3 * gap))
    zero, two = _butterfly(evens, odds)
    one, three = _crossed(evens_apart, odds_apart)
    return zero, one, two, three


@inlined
def _five(work: Floats, at: int, gap: int) -> tuple[Complex, Complex, Complex, Complex, Complex]:
    first = _get(work, at)
    outer, outer_apart = _butterfly(_get(work, at + gap), _get(work, at + 4 * gap))
    inner, inner_apart = _butterfly(_get(work, at + 2 * gap), _get(work, at + 3 * gap))
    near = _butterfly(first, _sum(outer, COS_72, inner, COS_144))[0]
    far = _butterfly(first, _sum(outer, COS_144, inner, COS_72))[0]
    one, four = _crossed(near, _sum(outer_apart, SIN_72, inner_apart, SIN_144))
    two, three = _crossed(far, _sum(outer_apart, SIN_144, inner_apart, -SIN_72))
    return _butterfly(first, _butterfly(outer, inner)[0])[0], one, two, three, four
