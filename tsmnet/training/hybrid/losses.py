"""The hybrid's losses. Each applies to the examples whose ideal it can know."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import (
    avg_pool2d,
    binary_cross_entropy_with_logits,
    max_pool1d,
    pad,
    softplus,
)

from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.spectra.fft import analyse
from tsmnet.dsp.spectra.stft import OVERLAP, hann, scaled
from tsmnet.models.hybrid.stages.marks import IS_ATTACK, NOISINESS, PLACE, SPEED
from tsmnet.training.hybrid import scenes
from tsmnet.training.hybrid.examples import EDGE, Example
from tsmnet.training.hybrid.module import gate_logits
from tsmnet.training.hybrid.stft import magnitude, stft
from tsmnet.training.losses import mel_filters

MEL_BANDS = {128: 6, 512: 44, 1024: 88, 2048: 128, 4096: 240}  # by window
FINE, QUICK = 4096, 128  # the windows that resolve partials, and pulses
DISTANCE_WINDOWS = (512, 1024, 2048, 4096)
MEL_FLOOR = 2e-7  # of the loudest band's power
RIGHT_SHARE: dict[scenes.Instrument | None, float] = {scenes.voice: 1.0, scenes.solo: 1.0}
RIGHT_SHARE |= {scenes.drone: 0.0, scenes.cluster: 0.0, scenes.chord: 0.0}
HELD_FRAMES, HELD_SWING = 5, 1.4  # a held partial keeps within this factor for so long
LONE_PEAK_WEIGHT = 6
HIT_MARKS = 6  # that count to a hit on either side of its frames: 17 ms in all
LOW_BANDS = 2
STEADY = {scenes.drone, scenes.cluster, scenes.chord, scenes.notes}
MOVING = {scenes.voice, scenes.solo, scenes.strokes}


def measure(
    audio: Tensor,
    logits: Sequence[Tensor],
    examples: Sequence[Example],
    random: np.random.Generator,
) -> dict[str, Tensor]:
    def over(
        loss: Callable[..., Tensor], applies: Callable[[Example], object], *of: Tensor
    ) -> Tensor:
        rows = [row for row, example in enumerate(examples) if applies(example)]
        if not rows:
            return audio.new_zeros(())
        return loss(*(values[rows] for values in of)).sum() / len(examples)

    # Frames that always fell on the refiners' own would reward fitting those and no others.
    sample_rate, step = examples[0].rendered.sample_rate, examples[0].rendered.step
    shift = int(random.integers(32)) * step
    got, wanted, got_mel, wanted_mel = {}, {}, {}, {}
    for window in (QUICK, *DISTANCE_WINDOWS):
        size = scaled(window, sample_rate)
        edge = scaled(EDGE, sample_rate)
        centres = np.arange(edge + shift, audio.shape[1] - edge + 1, size // OVERLAP)
        got[window] = magnitude(_frames(audio, centres, size))
        wanted[window] = torch.stack([_wanted(e, centres, size) for e in examples]).to(audio)
        filters = mel_filters(sample_rate, size, MEL_BANDS[window]).T.to(audio)
        ideal = wanted[window].square() @ filters
        floor = MEL_FLOOR * ideal.amax((1, 2), keepdim=True) + 1e-9
        got_mel[window], wanted_mel[window] = got[window].square() @ filters + floor, ideal + floor
        if window == QUICK:
            quick_centres = centres
            spliced = torch.stack([_magnitudes(e.short, centres, size) for e in examples]).to(audio)
    distance = torch.stack(
        [(got_mel[w] / wanted_mel[w]).log().abs().mean((1, 2)) for w in DISTANCE_WINDOWS]
    ).mean(0)
    inner = slice(edge, -edge)
    shorts = torch.from_numpy(np.stack([e.short[inner] for e in examples])).to(audio)
    fine, quick = (got[FINE], wanted[FINE]), (got_mel[QUICK], wanted_mel[QUICK])
    near_attacks = _attack_weights(examples, quick_centres).to(audio)
    return {
        "mel_distance": over(torch.clone, lambda e: not e.instruments, distance),
        "scene_distance": over(torch.clone, lambda e: e.instruments, distance),
        "partials": _mismatch(*fine).mean(),
        "harmonics": over(
            _mismatch, lambda e: e.instruments == {scenes.voice}, got[1024], wanted[1024]
        ),
        "purity": over(_spill, lambda e: e.instruments & STEADY, *fine),
        "pulses": over(
            _pulse_contrast, lambda e: not e.instruments or scenes.voice in e.instruments, *quick
        ),
        "attacks": over(
            _attack_error, lambda e: e.instruments & {scenes.hits, *MOVING} == {scenes.hits}, *quick
        ),
        "level": over(
            _level_error, lambda e: scenes.hits not in e.instruments, got_mel[512], wanted_mel[512]
        ),
        "gate": _gate_error(gate_logits(logits), examples) + sum(map(_saturation, logits)),
        "hits": over(_hit_error, lambda e: not e.instruments, *quick, near_attacks),
        "texture": _texture_error(gate_logits(logits), examples),
        "dropouts": _dropout(got[1024], wanted[1024]).mean(),
        "waveform": over(
            _waveform_error,
            lambda e: e.lone in (scenes.solo, scenes.voice),
            audio[:, inner],
            shorts,
        ),
        "onsets": over(_onset_error, lambda e: not e.instruments, got[QUICK], spliced),
        "pre_echo": over(_pre_echo, lambda e: e.instruments, got[QUICK], wanted[QUICK]),
        "peaks": (_peak_growth(audio[:, inner], shorts) * _peak_weights(examples).to(audio)).mean(),
    }


def _frames(audio: Tensor, centres: np.ndarray, size: int) -> Tensor:
    """The spectra at these evenly spaced centres."""
    start = int(centres[0]) - size // 2
    part = pad(audio, (-start, int(centres[-1]) + size // 2 - audio.shape[1]))
    return stft(part, size)


def _wanted(example: Example, centres: np.ndarray, size: int) -> Tensor:
    if example.truth is not None:
        return _magnitudes(example.truth, centres, size)
    rendered = example.rendered
    places = rendered.marks.between(0, rendered.marks.stop)[centres // rendered.step, PLACE]
    return _magnitudes(rendered.source.excerpt(), places.astype(np.int64), size)


def _magnitudes(audio: np.ndarray | Excerpt, centres: np.ndarray, size: int) -> Tensor:
    if not isinstance(audio, Excerpt):
        audio = Excerpt(np.ascontiguousarray(audio[None], np.float32), 0, len(audio))
    real, imag = analyse(audio, centres, hann(size))[:, 0, :, : size // 2 + 1].swapaxes(0, 1)
    return torch.from_numpy(np.sqrt(real * real + imag * imag))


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


def _dropout(got: Tensor, wanted: Tensor) -> Tensor:
    """How far held partials fall below their level. The fourth power lets the worst ones count."""
    spans = pad(wanted, (0, 0, HELD_FRAMES // 2, HELD_FRAMES // 2)).unfold(1, HELD_FRAMES, 1)
    is_held = spans.amax(-1) < HELD_SWING * spans.amin(-1)
    is_held &= (wanted >= wanted.roll(1, 2)) & (wanted >= wanted.roll(-1, 2))
    is_held &= wanted > 0.03 * wanted.amax((1, 2), keepdim=True)
    shortfalls = (1 - got / (wanted + 1e-9)).relu() * is_held
    return (shortfalls.square().square().sum((1, 2)) / (is_held.sum((1, 2)) + 20) + 1e-12) ** 0.25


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


def _waveform_error(got: Tensor, spliced: Tensor) -> Tensor:
    """A splice of one periodic line is right as it is: any change is ripple, or a raised peak."""
    error = (got - spliced).square().sum(1) / (spliced.square().sum(1) + 1e-6)
    return (1 + error * 1e4).log()


def _onset_error(got: Tensor, spliced: Tensor) -> Tensor:
    """Around the short rendering's onsets, which are the source's, the level must rise as there."""
    slopes = torch.linspace(0, 1, got.shape[2], device=got.device).square()
    one, other = (levels.square() @ slopes for levels in (got, spliced))
    floor = 1e-7 * other.amax(1, keepdim=True) + 1e-12
    one, other = (one + floor).log(), (other + floor).log()
    lag, memory = OVERLAP, 12  # frames: a window, and a low voice's period
    before = max_pool1d(pad(other[:, None], (lag + memory - 1, -lag), "replicate"), memory, 1)[:, 0]
    weights = (other - before - 0.5).clamp(0, 2)[:, lag:]
    rises = [levels[:, lag:] - levels[:, :-lag] for levels in (one, other)]
    return ((rises[0] - rises[1]).abs() * weights).sum(1) / (weights.sum(1) + 8)


def _attack_weights(examples: Sequence[Example], centres: np.ndarray) -> Tensor:
    """1 for the frames around an attack, where the source runs at its own speed, and else 0."""
    marks = torch.from_numpy(np.stack([e.marks[:, IS_ATTACK] for e in examples]))
    widened = max_pool1d(marks[:, None], 2 * HIT_MARKS + 1, 1, HIT_MARKS)[:, 0]
    return widened[:, centres // examples[0].rendered.step]


def _hit_error(got: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """Around a real attack, each band's level must follow the source's, moment by moment."""
    errors = (got / wanted).log().abs().mean(2)
    return (errors * weights).sum(1) / (weights.sum(1) + 2 * HIT_MARKS)


def _texture_error(shares: Tensor, examples: Sequence[Example]) -> Tensor:
    """Noise must be spliced. A spectral distance hardly tells smeared claps from real ones."""
    marks = np.stack([e.marks[:, NOISINESS] * (e.marks[:, SPEED] < 1) for e in examples])
    every = (marks.shape[1] - 1) // (shares.shape[1] - 1)
    weights = torch.from_numpy(marks[:, ::every, None]).to(shares).square()
    # The lowest bands may hold a hum, which the noisiness does not listen to.
    return (softplus(-shares[..., LOW_BANDS:]) * weights).mean()


def _pre_echo(got: Tensor, wanted: Tensor) -> Tensor:
    """The logarithm of the sound in the silences, apart from their last few milliseconds."""
    ideal = max_pool1d(wanted.square().sum(2)[:, None], 9, 1, 4)[:, 0]
    loudest = ideal.amax(1, keepdim=True) + 1e-9
    is_silent = ideal.cummax(1).values < 1e-4 * loudest
    excess = ((got.square().sum(2) - 2 * ideal).relu() * is_silent / loudest).sum(1)
    return (1 + excess * 3e4).log()


def _peak_growth(got: Tensor, spliced: Tensor) -> Tensor:
    """Splices never raise a peak."""
    return ((got.abs().amax(1) + 1e-4) / (spliced.abs().amax(1) + 1e-4)).log().relu()


def _peak_weights(examples: Sequence[Example]) -> Tensor:
    """In a dense mix, peaks come and go by chance. A lone sound's are its shape."""
    lone = (scenes.solo, scenes.strokes)
    return torch.tensor([LONE_PEAK_WEIGHT if e.lone in lone else 1 for e in examples])


def _saturation(logits: Tensor) -> Tensor:
    return 0.1 * (logits.abs() - 7).relu().square().mean()


def _gate_error(logits: Tensor, examples: Sequence[Example]) -> Tensor:
    """Keeps the gate alive. Once it saturates, the other losses no longer reach it."""
    error = _saturation(logits)
    for row, example in zip(logits, examples, strict=True):
        if (share := RIGHT_SHARE.get(example.lone)) is not None:
            low = row[:, : 2 * row.shape[1] // 3]  # where these scenes have most of their sound
            error = error + binary_cross_entropy_with_logits(
                low, torch.full_like(low, share)
            ) / len(examples)
    return error
