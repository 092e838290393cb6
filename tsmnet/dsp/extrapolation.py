"""Continues audio past both its ends, so that frames there see no artificial silence."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stream_buffer import StreamBuffer

MAX_ORDER = 768  # of the predictor, whose cost grows with it
SAMPLES_A_WEIGHT = 24  # the order follows the length to predict, and so the sample rate
DITHER = 6e-4  # of the peak
PARTS = 4  # of the audio at the start, whose first is compared with the rest
FADE, STEEP_FADE = 1.5, 8.0  # in power: the least that marks a hit, from rest or from any sample
AT_REST = 0.01  # of the peak's power
BLOCK = 1 << 16
Precise = NDArray[np.float64]


def extrapolated(source: StreamBuffer, reach: int) -> Iterator[Audio]:
    """The source with `reach` predicted samples before it and after it."""
    position = source.reach(reach)
    recent = source.read(0, position)
    if _starts_with_a_hit(recent):
        yield np.zeros((source.channels, reach), np.float32)
    else:
        yield np.ascontiguousarray(predict(recent[:, ::-1], reach)[:, ::-1])
    yield recent
    while (stop := source.reach(position + BLOCK)) > position:
        block = source.read(position, stop)
        position = stop
        recent = np.concatenate([recent, block], 1)[:, -reach:]
        yield block
    yield predict(recent, reach)


def _starts_with_a_hit(audio: Audio) -> bool:
    """As a one-shot is cut. Nothing came before it, where a prediction would swell backwards."""
    power = np.square(audio, dtype=np.float64).sum(0)
    if len(power) < PARTS:
        return False
    first, *later = (part.mean() for part in np.array_split(power, PARTS))
    starts_at_rest = power[0] < AT_REST * power[: len(power) // PARTS].max()
    return bool(first > (FADE if starts_at_rest else STEEP_FADE) * np.mean(later))


def predict(audio: Audio, samples: int) -> Audio:
    """What could follow: tones ring on in phase, noise is mirrored, and all of it fades out.

    One predictor serves all channels, so what they have in common is kept.
    """
    known = audio.astype(np.float64)
    peak = np.abs(audio).max(initial=0)
    order = min(samples // SAMPLES_A_WEIGHT, MAX_ORDER, known.shape[1] // 3)
    if not peak or not order:
        return np.zeros((len(audio), samples), np.float32)
    # Burg's method goes astray on perfectly clean tones, so it is shown a faint, fixed noise too.
    dither = DITHER * peak * np.random.default_rng(0).standard_normal(known.shape[1])
    future = _ring_on(known, _burg(known + dither, order), samples)
    fade = np.sin(np.pi / 2 * np.linspace(2, 0, samples).clip(0, 1)) ** 2
    return (future.clip(-2 * peak, 2 * peak) * fade).astype(np.float32)


@compiled
def _burg(audio: Precise, order: int) -> Precise:
    """Weights of the `order` samples before the predicted one, oldest first. Always stable."""
    forward = audio.copy()
    backward = audio.copy()
    length = audio.shape[1]
    polynomial = np.zeros(order + 1)
    previous = np.zeros(order + 1)
    polynomial[0] = 1.0
    for stage in range(1, order + 1):
        cross = energy = 0.0
        for channel in range(len(audio)):
            ahead, behind = forward[channel, stage:], backward[channel, : length - stage]
            for i in range(len(ahead)):
                cross += ahead[i] * behind[i]
                energy += ahead[i] * ahead[i] + behind[i] * behind[i]
        reflection = -2 * cross / (energy + 1e-300)
        for channel in range(len(audio)):
            ahead, behind = forward[channel, stage:], backward[channel, : length - stage]
            for i in range(len(ahead)):
                one, other = ahead[i], behind[i]
                ahead[i], behind[i] = one + reflection * other, other + reflection * one
        for i in range(stage + 1):
            previous[i] = polynomial[i]
        for i in range(stage + 1):
            polynomial[i] += reflection * previous[stage - i]
    weights = np.empty(order)
    for i in range(order):
        weights[i] = -polynomial[order - i]
    return weights


@compiled
def _ring_on(audio: Precise, weights: Precise, samples: int) -> Precise:
    order = len(weights)
    length = audio.shape[1]
    whole = np.empty((len(audio), length + samples))
    errors = np.empty(length - order)
    for channel in range(len(audio)):
        row = whole[channel]
        for i in range(length):
            row[i] = audio[channel, i]
        for i in range(order, length + samples):
            past = row[i - order : i]
            guess = 0.0
            for j in range(order):
                guess += weights[j] * past[j]
            if i < length:
                errors[length - 1 - i] = row[i] - guess
            else:
                row[i] = guess + errors[(i - length) % len(errors)]
    return whole[:, length:]
