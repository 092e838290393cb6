"""Continues audio past both its ends, so that frames there see no artificial silence."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.kernels.compiled import compiled

MAX_ORDER = 768  # of the predictor, whose cost grows with it
SAMPLES_A_WEIGHT = 24  # the order follows the length to predict, and so the sample rate
DITHER = 6e-4  # of the peak
PARTS = 4  # of the audio at the start, whose first is compared with the rest
FADE, STEEP_FADE = 1.5, 8.0  # in power: the least that marks a hit, from rest or from any sample
AT_REST = 0.01  # of the peak's power
BLOCK = 1 << 16
AT_ONCE = 4  # samples that are predicted in one pass over the weights
Precise = NDArray[np.float64]


def extrapolated(source: StreamBuffer, reach: int, *, is_capped: bool = False) -> Iterator[Audio]:
    """The source with `reach` predicted samples before it and after it."""
    position = source.reach(reach)
    recent = source.read(0, position)
    if starts_with_a_hit(recent):
        yield np.zeros((source.channels, reach), np.float32)
    else:
        yield np.ascontiguousarray(predict(recent[:, ::-1], reach, is_capped=is_capped)[:, ::-1])
    yield recent
    while (stop := source.reach(position + BLOCK)) > position:
        block = source.read(position, stop)
        position = stop
        recent = np.concatenate([recent, block], 1)[:, -reach:]
        yield block
    yield predict(recent, reach, is_capped=is_capped)


def starts_with_a_hit(audio: Audio) -> bool:
    """As a one-shot is cut. Nothing came before it, where a prediction would swell backwards."""
    power = np.square(audio, dtype=np.float64).sum(0)
    if len(power) < PARTS:
        return False
    size, longer = divmod(len(power), PARTS)
    sizes = [size + (part < longer) for part in range(PARTS)]
    first, *later = (np.add.reduceat(power, [0, *accumulate(sizes[:-1])]) / sizes).tolist()
    starts_at_rest = power[0] < AT_REST * power[: len(power) // PARTS].max()
    return bool(first > (FADE if starts_at_rest else STEEP_FADE) * sum(later) / len(later))


def predict(audio: Audio, samples: int, *, is_capped: bool = False) -> Audio:
    """What could follow: tones ring on in phase, noise is mirrored, and all of it fades out.

    One predictor serves all channels, so what they have in common is kept. Frames at the very
    end play some of the result; `is_capped` keeps it from bringing them a new peak.
    """
    known = audio.astype(np.float64)
    peak = np.abs(audio).max(initial=0)
    order = min(samples // SAMPLES_A_WEIGHT, MAX_ORDER, known.shape[1] // 3)
    if not peak or not order:
        return np.zeros((len(audio), samples), np.float32)
    # Burg's method goes astray on perfectly clean tones, so it is shown a faint, fixed noise too.
    dither = DITHER * peak * _noise(known.shape[1])
    length = known.shape[1]
    whole, errors = np.zeros((len(known), length + samples + 2 * AT_ONCE)), np.empty(length - order)
    whole[:, :length] = known
    _ring_on(whole, length, _burg(known + dither, order), errors)
    future = whole[:, length : length + samples]
    if is_capped and (sizes := np.abs(future)).max() > peak:
        future = future * (peak / np.maximum(sizes.max(0), peak))
    elif not is_capped:
        future = future.clip(-2 * peak, 2 * peak)
    return (future * _fade(samples)).astype(np.float32)


@lru_cache(maxsize=4)
def _noise(samples: int) -> Precise:
    return np.random.default_rng(0).standard_normal(samples)


@lru_cache(maxsize=4)
def _fade(samples: int) -> Precise:
    return np.sin(np.pi / 2 * np.linspace(2, 0, samples).clip(0, 1)) ** 2


def _burg(audio: Precise, order: int) -> Precise:
    """Weights of the `order` samples before the predicted one, oldest first. Always stable."""
    needed = audio.shape[1] + order
    unit = 1 << max(1, needed.bit_length() - 3)  # so that the size has only small factors
    spectra = np.fft.rfft(audio, (needed // unit + 1) * unit)
    correlation = np.fft.irfft((spectra * spectra.conj()).sum(0))
    ends = np.concatenate([audio[:, order::-1], audio[:, -order - 1 :]])
    work = np.zeros((4, order + 1))
    _reflect(correlation, np.ascontiguousarray(ends), work)
    return -work[0, :0:-1]


@compiled
def _reflect(correlation: Precise, ends: Precise, work: Precise) -> None:
    """Burg's polynomial, into work[0], from the autocorrelation, by Vos's recursion (2013).

    The errors' covariance is that autocorrelation less the terms that hang over either end.
    Each row of `ends` runs outward. Unsigned indexes let the loops that run backward vectorise.
    """
    order = ends.shape[1] - 1
    polynomial, mirrored = work[0], work[1]
    gradient = work[2]  # the covariance matrix times the polynomial
    last_row = work[3]  # of that matrix, by lag
    polynomial[0], gradient[0] = 1.0, 2 * correlation[0]
    for stage in range(1, order + 1):
        last_row[stage] = 2 * correlation[stage]
        for index in range(len(ends)):
            row, error = ends[index, order + 1 - stage :], 0.0
            for i in range(stage):
                error += polynomial[i] * row[i]
            for i in range(stage):
                gradient[i] -= error * row[i]
            newest = row[0]
            for lag in range(1, stage):
                last_row[lag] -= newest * row[lag]
        latest = cross = energy = 0.0
        for i in range(stage):
            latest += last_row[np.uint64(stage - i)] * polynomial[i]
        gradient[stage] = latest
        for i in range(stage):
            cross += polynomial[i] * gradient[np.uint64(stage - i)]
            energy += polynomial[i] * gradient[i]
        if energy <= abs(cross):  # only rounding is left to predict
            break
        for values in (polynomial, gradient):
            for i in range(stage + 1):
                mirrored[i] = values[np.uint64(stage - i)]
            for i in range(stage + 1):
                values[i] -= cross / energy * mirrored[i]


@compiled
def _ring_on(audio: Precise, length: int, weights: Precise, errors: Precise) -> None:
    """x[i] = sum(weights[j] * x[i - order + j]) + the predictor's own errors, played backward

    Each row has `length` samples, and then the zeros that it replaces.
    """
    order = len(weights)
    for channel in range(len(audio)):
        row, first = audio[channel], order
        while first + AT_ONCE <= len(row):
            a = b = c = d = 0.0
            for j in range(order):
                at = np.uint64(first - order + j)
                a += weights[j] * row[at]
                b += weights[j] * row[at + np.uint64(1)]
                c += weights[j] * row[at + np.uint64(2)]
                d += weights[j] * row[at + np.uint64(3)]
            guesses = a, b, c, d
            stop = min(first + AT_ONCE, length) if first < length else first + AT_ONCE
            for i in range(first, stop):
                guess = guesses[i - first]
                if i < length:
                    errors[length - 1 - i] = row[i] - guess
                    continue
                for late in range(max(first, i - order), i):  # were still zeros in those sums
                    guess += weights[order - i + late] * row[late]
                row[i] = guess + errors[(i - length) % len(errors)]
            first = stop
