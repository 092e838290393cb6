"""Training examples: a short stretch of both renderings, and what the output should be."""

import math
from dataclasses import dataclass

import numpy as np
import soxr

from tsmnet.arrays import Audio
from tsmnet.dsp.render_context import RenderContext
from tsmnet.dsp.stft import scaled
from tsmnet.dsp.stream_buffer import StreamBuffer
from tsmnet.dsp.time_map import SampleMap
from tsmnet.dsp.timeline import Timeline
from tsmnet.models.hybrid.config import TRAINED_OCTAVES
from tsmnet.models.hybrid.renderings import RenderedBlock, Renderings
from tsmnet.training.hybrid import scenes

LENGTH = 20480  # of an example's output, in samples at 22,050 Hz
LEVEL = 0.1
WIDE_SPEED_ODDS = 0.3  # of drawing from 0.25 to 4, and not from 0.5 to 2
RETUNING = 0.3  # octaves up or down, so that a few recordings give many pitches


@dataclass(frozen=True)
class Example:
    rendered: RenderedBlock
    truth: Audio | None = None  # for a scene; real audio has only its own magnitudes to match
    instruments: frozenset[scenes.Instrument] = frozenset()


def draw_speed(random: np.random.Generator) -> float:
    octaves = TRAINED_OCTAVES if random.random() < WIDE_SPEED_ODDS else 1.1
    return float(2 ** random.uniform(-octaves, octaves))


def real_example(
    crop: Audio, crop_sample_rate: int, sample_rate: int, random: np.random.Generator
) -> Example | None:
    """None if the crop is silent."""
    speed = draw_speed(random)
    pretended = crop_sample_rate * 2 ** random.uniform(-RETUNING, RETUNING)
    if sample_rate > crop_sample_rate and random.random() < 0.5:
        pretended = sample_rate  # the only way to real sound in bands that the corpus lacks
    crop = np.trim_zeros(crop)
    needed = math.ceil(scaled(LENGTH, sample_rate) * speed * pretended / sample_rate)
    start = random.integers(max(1, len(crop) - needed))
    audio = crop[start : start + needed]
    if len(audio) < 256 or audio.std() < 1e-4:
        return None
    audio = np.resize(audio, needed) if len(audio) < needed / 2 else audio
    return Example(
        _material(
            soxr.resample(audio * (LEVEL / audio.std()), pretended, sample_rate), speed, sample_rate
        )
    )


def scene_example(sample_rate: int, random: np.random.Generator) -> Example:
    speed = draw_speed(random)
    length = scaled(LENGTH, sample_rate)
    span = (0.0, length * speed / sample_rate)
    original = scenes.Playback(np.arange(round(length * speed)) / sample_rate, 1, sample_rate, span)
    stretched = scenes.Playback(np.arange(length) * speed / sample_rate, speed, sample_rate, span)
    instruments = scenes.choose_instruments(random)
    source, truth = scenes.perform(instruments, random, original, stretched)
    gain = np.float32(LEVEL / (source.std() + 1e-6))
    return Example(
        _material(gain * source, speed, sample_rate), gain * truth, frozenset(instruments)
    )


def _material(source: Audio, speed: float, sample_rate: int) -> RenderedBlock:
    """Made by the code that stretches, edges and all."""
    length = scaled(LENGTH, sample_rate)
    timeline = Timeline(
        RenderContext(
            StreamBuffer([source[None]], 1), SampleMap.constant(speed), sample_rate, 2 * length
        )
    )
    return Renderings(timeline).block(timeline.lead, timeline.lead + length)
