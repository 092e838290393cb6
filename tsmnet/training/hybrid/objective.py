"""The hybrid's losses. Each is a mean over examples of equal weight."""

from collections.abc import Sequence

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits

from tsmnet.dsp.frames import OVERLAP, analyse, scaled
from tsmnet.models.base import Settings
from tsmnet.models.hybrid.config import BANDS
from tsmnet.training.hybrid.examples import Example
from tsmnet.training.hybrid.transforms import magnitude, stft
from tsmnet.training.losses import mel_filters

MEL_BANDS = {128: 6, 512: 44, 1024: 88, 4096: 240}
EDGE = 2048  # samples at each end of an example, where its frames lack neighbours


class HybridLosses(Settings):
    mel_distance: float = Field(1.0, ge=0)
    partials: float = Field(0.3, ge=0)
    purity: float = Field(0.03, ge=0)
    pulses: float = Field(0.3, ge=0)
    attacks: float = Field(1.0, ge=0)
    level: float = Field(0.3, ge=0)
    gate: float = Field(0.2, ge=0)


def measure(audio: Tensor, logits: Tensor, examples: Sequence[Example]) -> dict[str, Tensor]:
    rate = examples[0].material.sample_rate
    is_scene = torch.tensor([example.truth is not None for example in examples]).to(audio)
    got, wanted, got_mel, wanted_mel = {}, {}, {}, {}
    for window, bands in MEL_BANDS.items():
        size, inner = scaled(window, rate), slice(4 * EDGE // window, -4 * EDGE // window)
        got[window] = magnitude(stft(audio, size)[:, inner])
        wanted[window] = torch.stack([_wanted(e, size) for e in examples])[:, inner].to(audio)
        filters = mel_filters(rate, size, bands).T.to(audio)
        ideal = wanted[window].square() @ filters
        floor = 1e-6 * ideal.amax((1, 2), keepdim=True) + 1e-9
        got_mel[window], wanted_mel[window] = got[window].square() @ filters + floor, ideal + floor
    distances = [(got_mel[w] / wanted_mel[w]).log().abs().mean() for w in (512, 1024, 4096)]
    return {
        "mel_distance": torch.stack(distances).mean(),
        "partials": _relative((got[4096] - wanted[4096]).square(), wanted[4096].square())
        .sqrt()
        .mean(),
        "purity": (_spill(got[4096], wanted[4096]) * is_scene).mean(),
        "pulses": _pulse_contrast(got_mel[128], wanted_mel[128]),
        "attacks": (_attack_error(got_mel[128], wanted_mel[128]) * is_scene).mean(),
        "level": (got_mel[512].mean(1) / wanted_mel[512].mean(1)).log().abs().mean(),
        "gate": _gate_error(logits, examples),
    }


def _wanted(example: Example, size: int) -> Tensor:
    if example.truth is None:
        material = example.material
        centres = material.centres[:: size // OVERLAP // material.step]
        return magnitude(torch.from_numpy(analyse(material.source, centres, size)[0]))
    return magnitude(stft(torch.from_numpy(example.truth), size))


def _relative(power: Tensor, whole: Tensor) -> Tensor:
    return power.sum((1, 2)) / (whole.sum((1, 2)) + 1e-3) + 1e-6


def _spill(got: Tensor, wanted: Tensor) -> Tensor:
    """The logarithm of the power between partials, where even a faint warble is heard."""
    is_empty = wanted < 3e-3 * wanted.amax(2, keepdim=True)
    excess = (got - wanted).relu().square() * is_empty
    return (_relative(excess, wanted.square()) * 1e6).log()


def _pulse_contrast(got: Tensor, wanted: Tensor) -> Tensor:
    """Sorted over time: a voice's pulses must be as sharp, but need not fall at the same moments."""
    return (got.sort(1).values / wanted.sort(1).values).log().abs().mean()


def _attack_error(got: Tensor, wanted: Tensor) -> Tensor:
    """Amplitude over a few milliseconds, so that what counts is loud sound in the wrong place."""
    scale = wanted.mean(1, keepdim=True)
    one, other = (avg_pool2d(power / scale, (6, 1), (2, 1)).sqrt() for power in (got, wanted))
    return (one - other).abs().mean((1, 2))


def _gate_error(logits: Tensor, examples: Sequence[Example]) -> Tensor:
    """Keeps the gate alive. Once it saturates, the other losses no longer reach it."""
    error = 0.1 * (logits.abs() - 7).relu().square().mean()
    for row, example in zip(logits, examples, strict=True):
        if example.short_share is not None:
            low = row[:, : 2 * BANDS[512] // 3]  # where these scenes have most of their sound
            wanted = torch.full_like(low, example.short_share)
            error = error + binary_cross_entropy_with_logits(low, wanted) / len(examples)
    return error
