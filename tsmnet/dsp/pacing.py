"""Shares a change of speed out over speech: pauses take most of it, and consonants least.

It works in sections, each of which keeps the length that it would have had. So the whole does, a
stream needs to be read only one section ahead, and nothing strays far from its plain time.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.spectra.stft import scaled, stft_frames
from tsmnet.dsp.timing.time_map import MAX_SPEED, MIN_SPEED, LinearMap

SECTION_SECONDS = 20
STEPS_A_SECOND = 100
WINDOW = 768  # samples at 22,050 Hz
BAND_EDGES_HZ = np.geomspace(100 + 500, 7600 + 500, 25) - 500  # about even in mels

# A step's slack is the power to which its plain speed is raised, before all are scaled to fit.
# It is 1 in a pause. For a consonant and a steady vowel, which bears cutting more than drawling:
SLOWER_SLACKS, FASTER_SLACKS = (0.15, 0.4), (0.3, 0.7)
SLACK_GRADES = 5  # steps of one grade are joined, which keeps the map small
PAUSE_DB = 25, 35  # below loud speech: where a pause begins, and where it is certain
CONTRAST_DB = 4, 12  # of speech over its background: from no pacing to all of it
FURTHEST = 2.5  # times faster or slower than the plain speed


def paced_parts(
    blocks: Iterable[Audio], channels: int, sample_rate: int, plain: LinearMap, fixed: np.ndarray
) -> Iterator[LinearMap]:
    """The map by sections. It meets `plain` at their ends and at the `fixed` source places."""
    source = StreamBuffer(blocks, channels)
    section, window = SECTION_SECONDS * sample_rate, scaled(WINDOW, sample_rate)
    start = 0
    while (far := source.reach(start + section * 3 // 2)) > start:
        stop = start + section if far == start + section * 3 // 2 else far
        edges = np.linspace(
            start, stop, math.ceil((stop - start) * STEPS_A_SECOND / sample_rate) + 1
        )
        audio = source.read(start - window, stop + window)
        is_slower = np.ptp(plain.to_output([start, stop])) > stop - start
        centres = (edges[:-1] + edges[1:]) / 2 - start + window
        slack = _slack(
            audio, centres, sample_rate, *(SLOWER_SLACKS if is_slower else FASTER_SLACKS)
        )
        inside = fixed[(fixed > start + 1) & (fixed < stop - 1)]
        yield _part(edges, slack, plain, np.r_[start, inside, stop])
        source.release(stop - window)
        start = stop
    beyond = np.array([start, start + sample_rate], np.float64)
    yield LinearMap(plain.to_output(beyond), beyond)


def joined(parts: Iterable[LinearMap], plain: LinearMap) -> LinearMap:
    sides = [np.zeros((2, 1)), *(np.stack([part.output[1:], part.source[1:]]) for part in parts)]
    output, source = np.concatenate(sides, 1)
    return LinearMap(output, source, top_speed(plain))


def top_speed(plain: LinearMap) -> float:
    """Models lay out their work by it, so a stream and one call must take the same."""
    if len(plain.speeds) == 1 and plain.top_speed <= 1:
        return 1.0  # what is slowed evenly is nowhere sped up
    return min(MAX_SPEED, plain.top_speed * FURTHEST)


def _slack(
    audio: Audio, centres: np.ndarray, sample_rate: int, consonant: float, vowel: float
) -> Floats:
    size = scaled(WINDOW, sample_rate)
    power = np.zeros((len(centres), len(BAND_EDGES_HZ) - 1))
    for channel in audio:  # by power, so that opposite channels do not cancel
        spectra = stft_frames(channel[None], centres.astype(np.int64), size)[0]
        power += (spectra.real**2 + spectra.imag**2) @ _bands(size, sample_rate)
    power += 1e-7 * power.max() + 1e-30
    # Noise or music under the voice is there in the pauses too. Only what stands out is speech.
    background = np.percentile(power, 20, 0)
    level = 10 * np.log10(_smoothed(power.sum(1)))
    quiet, loud = np.percentile(level, [10, 95])
    begins = max(loud - PAUSE_DB[0], quiet + 0.4 * min(loud - quiet, 15))
    certain = max(loud - PAUSE_DB[1], quiet + 0.1 * min(loud - quiet, 15))
    pause = np.interp(level, [certain, begins + 1e-9], [1, 0])
    levels = np.log(np.pad(power + background, ((1, 1), (0, 0)), "edge"))
    flux = np.abs(levels[2:] - levels[:-2]).mean(1)
    steady = 1 - (flux / (np.percentile(flux, 90) + 1e-9)).clip(0, 1)
    slack = _smoothed(np.maximum(pause, consonant + (vowel - consonant) * steady))
    grade = (1 - consonant) / (SLACK_GRADES - 1)
    slack = 1 - np.rint((1 - slack) / grade) * grade
    return np.asarray(1 - (1 - slack) * np.interp(loud - quiet, CONTRAST_DB, [0, 1]), np.float32)


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(np.pad(values, 1, "edge"), np.ones(3) / 3, "valid")


@cache
def _bands(size: int, sample_rate: int) -> Floats:
    """(bins, bands)"""
    band = np.searchsorted(BAND_EDGES_HZ, np.fft.rfftfreq(size, 1 / sample_rate))
    return (band[:, None] == np.arange(1, len(BAND_EDGES_HZ))).astype(np.float32)


def _part(edges: np.ndarray, slack: Floats, plain: LinearMap, fixed: np.ndarray) -> LinearMap:
    changes = edges[1:-1][slack[1:] != slack[:-1]]
    is_clear = np.abs(changes[:, None] - fixed).min(1) >= 1
    source = np.union1d(changes[is_clear], fixed)
    slack = slack[np.searchsorted(edges, (source[:-1] + source[1:]) / 2) - 1]
    output = plain.to_output(source)
    places = np.searchsorted(source, fixed)
    for first, last in itertools.pairwise(places):
        span = slice(first, last + 1)
        lengths = _shared_out(np.diff(source[span]), np.diff(output[span]), slack[first:last])
        output[first + 1 : last] = output[first] + lengths.cumsum()[:-1]
    return LinearMap(output, source)


def _shared_out(source: np.ndarray, plain: np.ndarray, slack: Floats) -> np.ndarray:
    """New lengths for these pieces, with the same sum."""
    total = plain.sum()
    stretch = total / source.sum()
    shortest = np.maximum(plain / FURTHEST, source / MAX_SPEED)
    longest = np.minimum(plain * FURTHEST, source / MIN_SPEED)

    def lengths(strength: float) -> np.ndarray:
        return np.clip(plain * stretch ** (strength * slack.astype(float) - 1), shortest, longest)

    low, high = 0.0, 100.0
    for _ in range(50):
        middle = (low + high) / 2
        is_too_little = (lengths(middle).sum() < total) == (stretch > 1)
        low, high = (middle, high) if is_too_little else (low, middle)
    return np.asarray(lengths(low) * (total / lengths(low).sum()))
