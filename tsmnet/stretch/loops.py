"""Stretches audio whose end joins its start, so that the result's does too."""

import math

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.morph import morph
from tsmnet.dsp.spectra.stft import OVERLAP
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.spec import SAME_PITCH, Pitch
from tsmnet.stretch.streaming import stretch_array

JOIN_SECONDS = 0.5
WINDOW_SECONDS = 0.09  # parts the notes of a bass chord
SETTLING_SECONDS = 0.3  # for the model to forget the edges of what it is given


def stretch_loop(
    model: StretchModel,
    audio: Audio,
    time_map: LinearMap,
    sample_rate: int,
    *,
    pitch: Pitch = SAME_PITCH,
) -> Audio:
    """The loop is stretched as it plays round. Its end then turns into what leads to its start.

    The join lies before the end, because a loop's sharpest attack is usually at its start.
    """
    samples = audio.shape[1]
    length = time_map.output_length(samples)
    if not length or (time_map.is_identity and pitch.ratio == 1):
        return audio[:, :length]
    window = OVERLAP * max(1, round(min(WINDOW_SECONDS * sample_rate, length / 4) / OVERLAP))
    join = min(length, round(JOIN_SECONDS * sample_rate))
    lead = join + 3 * window + round(SETTLING_SECONDS * sample_rate)
    output, source = _going_round(time_map, samples, length, lead)
    played = audio.take(np.arange(source[0], source[-1]).astype(int), 1, mode="wrap")
    unrolled = LinearMap(output - output[0], source - source[0])
    stretched = stretch_array(model, played, unrolled, sample_rate, pitch=pitch)
    result = stretched[:, lead : lead + length].copy()
    ending, leading_in = (
        stretched[:, at - join - window : at + window] for at in (lead + length, lead)
    )
    if join > window:  # or it is a few samples long, with nothing to bend
        result[:, -join:] = morph(ending, leading_in, window)[:, window:-window]
    return result


def _going_round(
    time_map: LinearMap, samples: int, length: int, lead: int
) -> tuple[np.ndarray, np.ndarray]:
    """The anchors from `lead` before the output to as far after it. The outer ones are whole."""
    inside = (time_map.output < length - 1) & (time_map.source < samples)
    inside[0] = True
    reach = math.ceil(lead / length) + 1
    turns = np.arange(-reach, reach + 2)[:, None]
    output = (time_map.output[inside] + length * turns).ravel()
    source = (time_map.source[inside] + samples * turns).ravel()
    ends = np.array([-lead, length + lead])
    first, last = np.interp(ends, output, source)
    # Well clear of the ends, so that rounding those does not make a line of another speed.
    kept = (output > ends[0] + lead / 8) & (output < ends[1] - lead / 8)
    return (
        np.r_[ends[0], output[kept], ends[1]].astype(float),
        np.r_[round(first), source[kept], round(last)].astype(float),
    )
