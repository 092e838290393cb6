"""Tells one recording in another encoding, at another rate or level, from other recordings.

The fine ripple of a long spectrum belongs to one performance alone. It does not depend on where
the sound starts, and a codec changes it little. A sketch is the signs of 256 random sums of it, so
two sketches differ in a share of their bits that is the angle between their ripples.
Two instruments on one note have a like ripple, so a rough timbre and length come after those bits.
Ledgers store sketches, so how they are made is a format.
"""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np
import soxr

from tsmnet.arrays import Audio

RATE, SAMPLES = 4000, 1 << 16  # the first 16 s, in the band that even a telephone keeps
BAND = slice(60 * SAMPLES // RATE, 1800 * SAMPLES // RATE)
SMOOTHED = 161  # bins, which are 10 Hz
FLOOR = 1e-3  # of the strongest 10 Hz, in power; below it lies what codecs and rounding change
ONSET = 0.03  # of the peak
BITS = 256
MOST_DIFFERING = 72  # other recordings differ in 128, give or take 8
EDGES = (np.geomspace(60, 1800, 15)[:-1] - 60) * SAMPLES // RATE  # of the timbre's bands
MOST_STEPS = 12  # by which those differ: quarters of a decibel, and fiftieths of a length
TABLES, NEIGHBOURS = 48, 8
SIGNS = np.unpackbits(np.frombuffer(hashlib.shake_128(b"signs").digest(1 << 12), "u1")) * 2.0 - 1


def sketch(audio: Audio, sample_rate: int) -> bytes:
    """Of one channel."""
    levels = np.abs(audio)
    start = max(0, int(np.argmax(levels > ONSET * levels.max())) - sample_rate // 10)
    low = soxr.resample(audio[start:][: SAMPLES * sample_rate // RATE], sample_rate, RATE, "MQ")
    fade = np.minimum(1, np.arange(SAMPLES, 0, -1) / RATE)[: len(low)]
    power = np.square(np.abs(np.fft.rfft(low[:SAMPLES] * fade, SAMPLES)))[BAND]
    around = _smoothed(power)
    ripple = np.log(power + 0.1 * around + FLOOR * around.max() + 1e-30)
    ripple -= _smoothed(ripple)
    sums = np.fft.rfft(ripple * SIGNS[: len(ripple)], len(SIGNS)).real[1::61][:BITS]
    bands = np.add.reduceat(around, EDGES.astype(int)) + 1e-30
    timbre = -40 * np.log10(bands / bands.sum() + 0.01)
    levels, times = np.square(low[:SAMPLES] * fade) + 1e-30, np.arange(len(fade)) / RATE
    spreads = [np.sqrt(np.cov(times, aweights=levels**p, ddof=0)) for p in (1, 2)]
    lengths = 50 * np.log1p(10 * np.array(spreads))
    return (
        np.packbits(sums > 0).tobytes() + np.r_[timbre, lengths].clip(0, 255).astype("u1").tobytes()
    )


def alike(sketches: Sequence[bytes]) -> Iterator[tuple[int, int]]:
    """Pairs of positions. Only those that agree in some few bits are compared, so it scales."""
    if (count := len(sketches)) < 2:
        return
    table = np.frombuffer(b"".join(sketches), "u1").reshape(count, -1)
    words, rough = table[:, : BITS // 8].copy().view("u8"), table[:, BITS // 8 :]
    columns = table[:, : BITS // 8].T.copy()
    width = min(max(count.bit_length() - 2, 0), 16)
    for number in range(TABLES if width else 1):
        keys = np.zeros(count, "u4")
        for bit in hashlib.shake_128(b"%d" % number).digest(width + 8):
            keys = keys << 1 | columns[bit // 8] >> bit % 8 & 1
        order = np.argsort(keys, kind="stable")
        keys = keys[order] >> 8  # the further bits only bring the likeliest together
        for step in range(1, NEIGHBOURS + 1):
            near = np.flatnonzero(keys[:-step] == keys[step:])
            ones, others = order[near], order[near + step]
            is_alike = np.bitwise_count(words[ones] ^ words[others]).sum(1) <= MOST_DIFFERING
            ones, others = ones[is_alike], others[is_alike]
            is_alike = np.abs(rough[ones].astype(int) - rough[others]).max(1) <= MOST_STEPS
            yield from zip(ones[is_alike].tolist(), others[is_alike].tolist(), strict=True)


def _smoothed(values: np.ndarray) -> np.ndarray:
    sums = np.pad(values, (SMOOTHED // 2 + 1, SMOOTHED // 2), "reflect").cumsum(dtype=np.float64)
    return np.maximum((sums[SMOOTHED:] - sums[:-SMOOTHED]) / SMOOTHED, values.min())
