"""Training examples: a short stretch of both renderings, and what the output should be."""

import math
from dataclasses import dataclass

import numpy as np
import soxr

from tsmnet.arrays import Audio
from tsmnet.dsp.frames import scaled
from tsmnet.dsp.timeline import Timeline
from tsmnet.models.base import Passage
from tsmnet.models.hybrid.renderings import Material, Renderings
from tsmnet.tape import Tape
from tsmnet.timemap import MAX_SPEED, TimeMap
from tsmnet.training.hybrid import scenes

LENGTH = 20480  # of an example's output, in samples at 22,050 Hz
LEVEL = 0.1
WIDE_SPEED_ODDS = 0.3  # of drawing from 0.25 to 4, and not from 0.5 to 2
RETUNING = 0.3  # octaves up or down, so that a few recordings give many pitches


@dataclass(frozen=True)
class Example:
    material: Material
    truth: Audio | None = None  # for a scene; real audio has only its own magnitudes to match
    instruments: frozenset[scenes.Instrument] = frozenset()


def draw_speed(random: np.random.Generator) -> float:
    octaves = math.log2(MAX_SPEED) if random.random() < WIDE_SPEED_ODDS else 1.1
    return float(2 ** random.uniform(-octaves, octaves))


def real_example(
    crop: Audio, crop_rate: int, rate: int, random: np.random.Generator
) -> Example | None:
    """None if the crop is silent."""
    speed, pretended = draw_speed(random), crop_rate * 2 ** random.uniform(-RETUNING, RETUNING)
    if rate > crop_rate and random.random() < 0.5:
        pretended = rate  # the only way to real sound in bands that the corpus lacks
    crop = np.trim_zeros(crop)
    needed = math.ceil(scaled(LENGTH, rate) * speed * pretended / rate)
    start = random.integers(max(1, len(crop) - needed))
    audio = crop[start : start + needed]
    if len(audio) < 256 or audio.std() < 1e-4:
        return None
    audio = np.resize(audio, needed) if len(audio) < needed / 2 else audio
    return Example(
        _material(soxr.resample(audio * (LEVEL / audio.std()), pretended, rate), speed, rate)
    )


def scene_example(rate: int, random: np.random.Generator) -> Example:
    speed, length = draw_speed(random), scaled(LENGTH, rate)
    span = (0.0, length * speed / rate)
    original = scenes.Playback(np.arange(round(length * speed)) / rate, 1, rate, span)
    stretched = scenes.Playback(np.arange(length) * speed / rate, speed, rate, span)
    instruments = scenes.choose_instruments(random)
    source, truth = scenes.perform(instruments, random, original, stretched)
    gain = np.float32(LEVEL / (source.std() + 1e-6))
    return Example(_material(gain * source, speed, rate), gain * truth, frozenset(instruments))


def _material(source: Audio, speed: float, rate: int) -> Material:
    """Made by the code that stretches, edges and all."""
    length = scaled(LENGTH, rate)
    timeline = Timeline(Passage(Tape([source[None]], 1), TimeMap.constant(speed), rate, 2 * length))
    return Renderings(timeline).material(timeline.lead, timeline.lead + length)
