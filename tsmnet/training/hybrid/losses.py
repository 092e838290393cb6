"""The hybrid's losses. Each applies to the examples whose ideal it can know."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits

from tsmnet.dsp.stft import OVERLAP, scaled, stft_frames
from tsmnet.models.hybrid.stft_torch import magnitude, stft
from tsmnet.training.hybrid import scenes
from tsmnet.training.hybrid.examples import Example
from tsmnet.training.losses import mel_filters

MEL_BANDS = {128: 6, 512: 44, 1024: 88, 4096: 240}  # by window
FINE, QUICK = 4096, 128  # the windows that resolve partials, and pulses
EDGE = 2048  # samples at each end of an example, where its frames lack neighbours
RIGHT_SHARE: dict[frozenset[scenes.Instrument], float] = {
    frozenset([scenes.voice]): 1.0,
    frozenset([scenes.drone]): 0.0,
}


def measure(
    audio: Tensor, logits: Tensor, examples: Sequence[Example], random: np.random.Generator
) -> dict[str, Tensor]:
    def over(values: Tensor, applies: Callable[[Example], object]) -> Tensor:
        return (values * torch.tensor([bool(applies(e)) for e in examples]).to(values)).mean()

    # Frames that always fell on the refiners' own would reward fitting those and no others.
    sample_rate = examples[0].rendered.sample_rate
    shift = int(random.integers(32))
    audio = audio[:, shift * examples[0].rendered.step :]
    got = {}
    wanted = {}
    got_mel = {}
    wanted_mel = {}
    for window, bands in MEL_BANDS.items():
        size = scaled(window, sample_rate)
        inner = slice(OVERLAP * EDGE // window, -OVERLAP * EDGE // window)
        got[window] = magnitude(stft(audio, size)[:, inner])
        wanted[window] = torch.stack([_wanted(e, size, shift) for e in examples])[:, inner].to(
            audio
        )
        filters = mel_filters(sample_rate, size, bands).T.to(audio)
        ideal = wanted[window].square() @ filters
        floor = 1e-6 * ideal.amax((1, 2), keepdim=True) + 1e-9
        got_mel[window], wanted_mel[window] = got[window].square() @ filters + floor, ideal + floor
    distance = (
        sum((got_mel[w] / wanted_mel[w]).log().abs().mean((1, 2)) for w in (512, 1024, 4096)) / 3
    )
    assert isinstance(distance, Tensor)
    return {
        "mel_distance": over(distance, lambda e: not e.instruments),
        "scene_distance": over(distance, lambda e: e.instruments),
        "partials": _mismatch(got[FINE], wanted[FINE]).mean(),
        "harmonics": over(
            _mismatch(got[1024], wanted[1024]), lambda e: e.instruments == {scenes.voice}
        ),
        "purity": over(
            _spill(got[FINE], wanted[FINE]), lambda e: e.instruments & {scenes.drone, scenes.notes}
        ),
        "pulses": over(
            _pulse_contrast(got_mel[QUICK], wanted_mel[QUICK]),
            lambda e: not e.instruments or scenes.voice in e.instruments,
        ),
        "attacks": over(
            _attack_error(got_mel[QUICK], wanted_mel[QUICK]),
            lambda e: e.instruments & {scenes.hits, scenes.voice} == {scenes.hits},
        ),
        "level": over(
            _level_error(got_mel[512], wanted_mel[512]), lambda e: scenes.hits not in e.instruments
        ),
        "gate": _gate_error(logits, examples),
    }


def _wanted(example: Example, size: int, shift: int) -> Tensor:
    rendered = example.rendered
    if example.truth is None:
        centres = rendered.centres[shift :: size // OVERLAP // rendered.step]
        return magnitude(torch.from_numpy(stft_frames(rendered.source, centres, size)[0]))
    return magnitude(stft(torch.from_numpy(example.truth[shift * rendered.step :]), size))


def _relative(power: Tensor, whole: Tensor) -> Tensor:
    return (power.sum((1, 2)) / (whole.sum((1, 2)) + 1)).clamp(max=4) + 1e-6


def _mismatch(got: Tensor, wanted: Tensor) -> Tensor:
    """Bin by bin, so that a partial must be at its exact pitch."""
    return _relative((got - wanted).square(), wanted.square()).sqrt()


def _spill(got: Tensor, wanted: Tensor) -> Tensor:
    """The logarithm of the power between partials, where even a faint warble is heard."""
    is_empty = wanted < 3e-3 * wanted.amax(2, keepdim=True)
    excess = (got - wanted).relu().square() * is_empty
    return (_relative(excess, wanted.square()) * 1e6).log()


def _pulse_contrast(got: Tensor, wanted: Tensor) -> Tensor:
    """Sorted over time: a voice's pulses must be as sharp, but need not fall at the same times."""
    return (got.sort(1).values / wanted.sort(1).values).log().abs().mean((1, 2))


def _attack_error(got: Tensor, wanted: Tensor) -> Tensor:
    """Amplitude over a few milliseconds, so that what counts is loud sound in the wrong place."""
    scale = (wanted + got.detach()).mean(1, keepdim=True) / 2
    one, other = (avg_pool2d(power / scale, (2, 1), 1).sqrt() for power in (got, wanted))
    return (one - other).abs().mean((1, 2))


def _level_error(got: Tensor, wanted: Tensor) -> Tensor:
    """Of each band over the whole example, with the loud bands counting most."""
    weights = wanted.mean(1).sqrt()
    return ((got.mean(1) / wanted.mean(1)).log().abs() * weights).sum(1) / weights.sum(1)


def _gate_error(logits: Tensor, examples: Sequence[Example]) -> Tensor:
    """Keeps the gate alive. Once it saturates, the other losses no longer reach it."""
    error = 0.1 * (logits.abs() - 7).relu().square().mean()
    for row, example in zip(logits, examples, strict=True):
        if (share := RIGHT_SHARE.get(example.instruments)) is not None:
            low = row[:, : 2 * row.shape[1] // 3]  # where these scenes have most of their sound
            error = error + binary_cross_entropy_with_logits(
                low, torch.full_like(low, share)
            ) / len(examples)
    return error
