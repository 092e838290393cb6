"""What the losses hold a batch's output against. A loader makes it, from the examples alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.spectra.fft import analyse
from tsmnet.dsp.spectra.stft import OVERLAP, hann, scaled
from tsmnet.models.hybrid.stages.marks import IS_ATTACK, NOISINESS, PLACE, SPEED
from tsmnet.training.hybrid import scenes
from tsmnet.training.hybrid.examples import EDGE, Example

FINE, QUICK = 4096, 128  # the windows that resolve partials, and pulses
DISTANCE_WINDOWS = (512, 1024, 2048, 4096)
RIGHT_SHARE: dict[scenes.Instrument | None, float] = {scenes.voice: 1.0, scenes.solo: 1.0}
RIGHT_SHARE |= {scenes.drone: 0.0, scenes.cluster: 0.0, scenes.chord: 0.0}
LONE_PEAK_WEIGHT = 6  # in a dense mix, peaks come and go by chance; a lone sound's are its shape
HIT_MARKS = 6  # that count to a hit on either side of its frames: 17 ms in all
STEADY = {scenes.drone, scenes.cluster, scenes.chord, scenes.notes}
MOVING = {scenes.voice, scenes.solo, scenes.strokes}
# Each loss applies to the examples whose ideal it can know.
KINDS: dict[str, Callable[[Example], object]] = {
    "real": lambda e: not e.instruments,
    "scene": lambda e: e.instruments,
    "only a voice": lambda e: e.instruments == {scenes.voice},
    "steady": lambda e: e.instruments & STEADY,
    "pulsing": lambda e: not e.instruments or scenes.voice in e.instruments,
    "only hits move": lambda e: e.instruments & {scenes.hits, *MOVING} == {scenes.hits},
    "without hits": lambda e: scenes.hits not in e.instruments,
    "one line": lambda e: e.lone in (scenes.solo, scenes.voice),
    "one rendering is right": lambda e: e.lone in RIGHT_SHARE,
}


class Ideals(NamedTuple):
    rows: dict[str, Tensor]  # of each kind
    magnitudes: dict[int, Tensor]  # by window: (batch, frames, bins)
    first_centre: int  # of those frames
    spliced: Tensor  # the short rendering, without its edges
    spliced_magnitudes: Tensor  # in the quick window
    is_near_attack: Tensor  # (batch, quick frames); the source runs at its own speed there
    slowed_noise: Tensor  # (batch, marks)
    right_shares: Tensor  # (batch,)
    peak_weights: Tensor
    sample_rate: int


def ideals_for(examples: Sequence[Example], random: np.random.Generator) -> Ideals:
    sample_rate, step = examples[0].rendered.sample_rate, examples[0].rendered.step
    edge, samples = scaled(EDGE, sample_rate), len(examples[0].short)
    # Frames that always fell on the refiners' own would reward fitting those and no others.
    first = edge + int(random.integers(32)) * step
    sizes = {window: scaled(window, sample_rate) for window in (QUICK, *DISTANCE_WINDOWS)}
    centres = {
        w: np.arange(first, samples - edge + 1, size // OVERLAP) for w, size in sizes.items()
    }

    def each(value: Callable[[Example], object]) -> Tensor:
        return torch.from_numpy(np.array([*map(value, examples)], np.float32))

    def near_attacks(example: Example) -> np.ndarray:
        widened = maximum_filter1d(example.marks[:, IS_ATTACK], 2 * HIT_MARKS + 1, mode="constant")
        return np.asarray(widened[centres[QUICK] // step])

    def wanted(window: int) -> Tensor:
        return each(lambda e: _wanted(e, centres[window], sizes[window]))

    kinds = {
        name: np.flatnonzero([bool(is_it(e)) for e in examples]) for name, is_it in KINDS.items()
    }
    return Ideals(
        rows={name: torch.from_numpy(rows) for name, rows in kinds.items()},
        magnitudes={window: wanted(window) for window in sizes},
        first_centre=first,
        spliced=each(lambda e: e.short[edge:-edge]),
        spliced_magnitudes=each(lambda e: _magnitudes(e.short, centres[QUICK], sizes[QUICK])),
        is_near_attack=each(near_attacks),
        slowed_noise=each(lambda e: e.marks[:, NOISINESS] * (e.marks[:, SPEED] < 1)),
        right_shares=each(lambda e: RIGHT_SHARE.get(e.lone, 0)),
        peak_weights=each(
            lambda e: LONE_PEAK_WEIGHT if e.lone in (scenes.solo, scenes.strokes) else 1
        ),
        sample_rate=sample_rate,
    )


def _wanted(example: Example, centres: np.ndarray, size: int) -> np.ndarray:
    if example.truth is not None:
        return _magnitudes(example.truth, centres, size)
    places = example.marks[centres // example.rendered.step, PLACE]
    return _magnitudes(example.rendered.source.excerpt(), places.astype(np.int64), size)


def _magnitudes(audio: np.ndarray | Excerpt, centres: np.ndarray, size: int) -> np.ndarray:
    if not isinstance(audio, Excerpt):
        audio = Excerpt(np.ascontiguousarray(audio[None], np.float32), 0, len(audio))
    real, imag = analyse(audio, centres, hann(size))[:, 0, :, : size // 2 + 1].swapaxes(0, 1)
    return np.asarray(np.sqrt(real * real + imag * imag))
