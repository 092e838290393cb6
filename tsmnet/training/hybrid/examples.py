"""Training examples: a short stretch of both renderings, and what the output should be."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import soxr

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.buffers.track import AudioTrack, Track
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.dsp.timing.timeline import CONTINUATION
from tsmnet.models.base import StretchModel
from tsmnet.models.hybrid.config import TRAINED_OCTAVES, HybridConfig
from tsmnet.models.hybrid.stages.marks import DRIFT, MARKS, PLACE
from tsmnet.models.hybrid.stages.renderings import Rendered, TimelineRenderer, timeline_for
from tsmnet.models.loading import load_model
from tsmnet.training.hybrid import scenes
from tsmnet.training.hybrid.scores import Score

# In samples at 22,050 Hz:
LENGTH = 20480  # of an example's output
EDGE = 2048  # of lead-in and lead-out within that, so that the losses reach the very ends
LEVEL = 0.1
WIDE_SPEED_ODDS = 0.3  # of drawing from 0.25 to 4, and not from 0.5 to 2
HISS_ODDS = 0.4  # that a scene has the faint noise of a recording
NEIGHBOUR_ODDS = 0.1  # that it is rendered with an unrelated scene in a second channel
RETUNING = 0.3  # octaves up or down, so that a few recordings give many pitches


@dataclass(frozen=True)
class Example:
    rendered: Rendered
    truth: Audio | None = None  # without one, real audio has only its own magnitudes to match
    instruments: frozenset[scenes.Instrument] = frozenset()
    has_neighbour: bool = False  # whose attacks and splices it had to share

    @property
    def lone(self) -> scenes.Instrument | None:
        """The instrument, if it plays alone."""
        is_alone = len(self.instruments) == 1 and not self.has_neighbour
        return next(iter(self.instruments)) if is_alone else None

    @property
    def marks(self) -> np.ndarray:
        return self.rendered.marks.between(0, self.rendered.marks.stop)

    @property
    def short(self) -> Audio:
        return self.rendered.short.between(0, self.rendered.short.stop)[0]


def draw_speed(random: np.random.Generator, top: float = math.inf) -> float:
    while True:
        octaves = TRAINED_OCTAVES if random.random() < WIDE_SPEED_ODDS else 1.1
        if (speed := float(2 ** random.uniform(-octaves, octaves))) <= top:
            return speed


def real_example(
    config: HybridConfig,
    crop: Audio,
    sample_rate: int,
    random: np.random.Generator,
    *,
    top_speed: float = math.inf,
    restored: float = 0,
) -> Example | None:
    """None if the crop is silent. With the odds `restored`, a slowed one is a true pair."""
    speed = draw_speed(random, top_speed)
    pretended = config.sample_rate * 2 ** random.uniform(-RETUNING, RETUNING)
    if sample_rate > config.sample_rate and random.random() < 0.5:
        pretended = sample_rate  # the only way to real sound in bands that the corpus lacks
    crop = np.trim_zeros(crop)
    is_pair = speed < 1 and restored > 0 and random.random() < restored
    span = scaled(LENGTH, sample_rate) * (1 if is_pair else speed)
    needed = math.ceil(span * pretended / sample_rate)
    start = random.integers(max(1, len(crop) - needed))
    audio = crop[start : start + needed]
    if len(audio) < 256 or audio.std() < 1e-4:
        return None
    audio = np.resize(audio, needed) if len(audio) < needed / 2 else audio
    source = soxr.resample(audio * (LEVEL / audio.std()), pretended, sample_rate)
    if is_pair:
        return _restoring(config, source, speed, sample_rate)
    return Example(render(config, source, speed, sample_rate))


def _restoring(config: HybridConfig, original: Audio, speed: float, sample_rate: int) -> Example:
    """Sped up by the built-in model, which training does not change, to be slowed back."""
    length = scaled(LENGTH, sample_rate)
    stream = StreamBuffer([original[None]], 1)
    context = RenderContext(stream, LinearMap.constant(1 / speed), sample_rate, 2 * length)
    hurried = np.concatenate([*_built_in().render(context)], 1)[:, : round(len(original) * speed)]
    return _pair(render(config, hurried, speed, sample_rate), original)


def scored_example(
    config: HybridConfig,
    sample_rate: int,
    random: np.random.Generator,
    *,
    top_speed: float = math.inf,
    sound_font: str | None = None,
) -> Example | None:
    """A random score, played at both tempos. None if it is silent."""
    speed, length = draw_speed(random, top_speed), scaled(LENGTH, sample_rate)
    score = Score.draw(length * speed / sample_rate, random)
    source = score.played(1, round(length * speed), sample_rate, sound_font)
    if source.std() < 1e-4:
        return None
    gain = LEVEL / source.std()
    truth = score.played(speed, length, sample_rate, sound_font)
    return _pair(render(config, gain * source, speed, sample_rate), gain * truth)


def _pair(rendered: Rendered, truth: Audio) -> Example:
    """The truth begins where the source does. It fades in from the lead-in, or it would click."""
    margin, length = (scaled(samples, rendered.sample_rate) for samples in (EDGE, LENGTH))
    truth = np.pad(truth, (margin, length))[:length]
    share = ((np.arange(length, dtype=np.float32) - margin) / (margin // 8)).clip(0, 1)
    return Example(rendered, share * truth + (1 - share) * rendered.short.between(0, length)[0])


@cache
def _built_in() -> StretchModel:
    return load_model("hybrid")


def scene_example(config: HybridConfig, sample_rate: int, random: np.random.Generator) -> Example:
    speed = draw_speed(random)
    margin = scaled(EDGE, sample_rate)
    length = scaled(LENGTH, sample_rate) - 2 * margin
    span = (0.0, length * speed / sample_rate)
    original = scenes.Playback(np.arange(round(length * speed)) / sample_rate, 1, sample_rate, span)
    instruments = scenes.choose_instruments(random)
    scene = scenes.Scene(instruments, random)
    source = scene.perform(original)
    gain = np.float32(LEVEL / (source.std() + 1e-6))
    source, hiss = gain * source, 0.0
    if random.random() < HISS_ODDS:
        hiss = LEVEL * 10 ** random.uniform(-4.5, -2)
        source += hiss * random.standard_normal(len(source), np.float32)
    if has_neighbour := random.random() < NEIGHBOUR_ODDS:
        other = scenes.Scene(scenes.choose_instruments(random), random).perform(original)
        source = np.stack([source, other * np.float32(LEVEL / (other.std() + 1e-6))])
    rendered = render(config, source, speed, sample_rate)
    places = _bent_places(rendered, margin, length)
    truth = gain * scene.perform(scenes.Playback(places / sample_rate, speed, sample_rate, span))
    if hiss:
        truth += hiss * random.standard_normal(len(truth), np.float32)
    around = rendered.short.between(0, rendered.short.stop)[0]
    truth = np.r_[around[:margin], truth, around[margin + length :]]
    return Example(rendered, truth, frozenset(instruments), has_neighbour)


def render(config: HybridConfig, source: Audio, speed: float, sample_rate: int) -> Rendered:
    """Made by the code that stretches, edges and all. Of several channels, it keeps the first."""
    length = scaled(LENGTH, sample_rate)
    source = np.atleast_2d(source)
    stream = StreamBuffer([source], len(source))
    context = RenderContext(stream, LinearMap.constant(speed), sample_rate, 2 * length)
    timeline = timeline_for(context)
    renderer = TimelineRenderer(config.path, timeline)
    for _ in renderer.turns():
        renderer.finish_short()
    whole = renderer.rendered
    start = timeline.lead - scaled(EDGE, sample_rate)
    long, held, short = (
        AudioTrack.of(audio.opened(start, start + length)[:1])
        for audio in (whole.long, whole.held, whole.short)
    )
    audio, first, count = whole.source.excerpt()
    own = AudioTrack(1, start=first)
    own.append(audio[:1, :count])
    marks = Track(len(MARKS), dtype=np.float64)
    # A source that is too short leaves silence, for which the last mark will do.
    numbers = np.arange(start, start + length + 1, whole.step) // whole.step
    marks.append(whole.marks.between(0, whole.marks.stop).take(numbers, 0, mode="clip"))
    marks.close(marks.stop)
    return Rendered(own, long, held, short, marks, sample_rate)


def _bent_places(rendered: Rendered, margin: int, length: int) -> np.ndarray:
    """In the scene, for each sample of the output: the truth follows the map through attacks."""
    marks = rendered.marks.between(0, rendered.marks.stop)
    places = marks[:, PLACE] - marks[:, DRIFT] - scaled(CONTINUATION, rendered.sample_rate)
    return np.interp(margin + np.arange(length), np.arange(len(marks)) * rendered.step, places)
