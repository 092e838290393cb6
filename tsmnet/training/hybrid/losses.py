"""The hybrid's losses. Each applies to the examples whose ideal it can know."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import (
    avg_pool2d,
    binary_cross_entropy_with_logits,
    max_pool1d,
    pad,
    softplus,
)

from tsmnet.dsp.spectra.stft import OVERLAP, scaled
from tsmnet.models.hybrid.stages.target import TINY
from tsmnet.training.hybrid.examples import EDGE
from tsmnet.training.hybrid.ideals import DISTANCE_WINDOWS, FINE, HIT_MARKS, QUICK, Ideals
from tsmnet.training.hybrid.module import gate_logits
from tsmnet.training.losses import mel_filters

MEL_BANDS = {128: 6, 512: 44, 1024: 88, 2048: 128, 4096: 240}  # by window
MEL_FLOOR = 2e-7  # of the loudest band's power
HELD_FRAMES, HELD_SWING = 5, 1.4  # a held partial keeps within this factor for so long
LOW_BANDS = 2


def measure(audio: Tensor, logits: Sequence[Tensor], ideals: Ideals) -> dict[str, Tensor]:
    def over(kind: str, loss: Callable[..., Tensor], *of: Tensor) -> Tensor:
        if not len(rows := ideals.rows[kind]):
            return audio.new_zeros(())
        return loss(*(values.index_select(0, rows) for values in of)).sum() / len(audio)

    sample_rate, wanted = ideals.sample_rate, ideals.magnitudes
    got, mels = {}, {}
    for window, ideal in wanted.items():
        size = scaled(window, sample_rate)
        power = _power_spectra(audio, ideals.first_centre, ideal.shape[1], size)
        filters = mel_filters(sample_rate, size, MEL_BANDS[window], audio.device).T
        right = ideal.square() @ filters
        floor = MEL_FLOOR * right.amax((1, 2), keepdim=True) + 1e-9
        got[window], mels[window] = (power + TINY).sqrt(), (power @ filters + floor, right + floor)
    errors = [torch.div(*mels[window]).log().abs().mean((1, 2)) for window in DISTANCE_WINDOWS]
    distance = torch.stack(errors).mean(0)
    edge, shares = scaled(EDGE, sample_rate), gate_logits(logits)
    waveforms, fine = (audio[:, edge:-edge], ideals.spliced), (got[FINE], wanted[FINE])
    wrong_share = over("one rendering is right", _share_error, shares, ideals.right_shares)
    return {
        "mel_distance": over("real", torch.clone, distance),
        "scene_distance": over("scene", torch.clone, distance),
        "partials": _mismatch(*fine).mean(),
        "harmonics": over("only a voice", _mismatch, got[1024], wanted[1024]),
        "purity": over("steady", _spill, *fine),
        "pulses": over("pulsing", _pulse_contrast, *mels[QUICK]),
        "attacks": over("only hits move", _attack_error, *mels[QUICK]),
        "level": over("without hits", _level_error, *mels[512]),
        # Once the gate saturates, the other losses no longer reach it.
        "gate": wrong_share + sum(map(_saturation, [shares, *logits])),
        "hits": over("real", _hit_error, *mels[QUICK], ideals.is_near_attack),
        "texture": _texture_error(shares, ideals.slowed_noise),
        "dropouts": _dropout(got[1024], wanted[1024]).mean(),
        "waveform": over("one line", _waveform_error, *waveforms),
        "onsets": over("real", _onset_error, got[QUICK], ideals.spliced_magnitudes),
        "pre_echo": over("scene", _pre_echo, got[QUICK], wanted[QUICK]),
        "peaks": (_peak_growth(*waveforms) * ideals.peak_weights).mean(),
    }


def _power_spectra(audio: Tensor, first_centre: int, frames: int, size: int) -> Tensor:
    """(batch, samples) -> (batch, frames, bins)"""
    start, hop = first_centre - size // 2, size // OVERLAP
    pieces = audio[:, start : start + size + (frames - 1) * hop].unfold(1, size, hop)
    spectra = torch.fft.rfft(pieces * torch.hann_window(size, device=audio.device))
    real, imag = torch.view_as_real(spectra).unbind(3)
    return real * real + imag * imag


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


def _hit_error(got: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    """Around a real attack, each band's level must follow the source's, moment by moment."""
    errors = (got / wanted).log().abs().mean(2)
    return (errors * weights).sum(1) / (weights.sum(1) + 2 * HIT_MARKS)


def _texture_error(shares: Tensor, noisiness: Tensor) -> Tensor:
    """Noise must be spliced. A spectral distance hardly tells smeared claps from real ones."""
    every = (noisiness.shape[1] - 1) // (shares.shape[1] - 1)
    weights = noisiness[:, ::every, None].square()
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


def _saturation(logits: Tensor) -> Tensor:
    return 0.1 * (logits.abs() - 7).relu().square().mean()


def _share_error(logits: Tensor, right: Tensor) -> Tensor:
    low = logits[..., : 2 * logits.shape[2] // 3]  # where these scenes have most of their sound
    wanted = right[:, None, None].expand_as(low)
    return binary_cross_entropy_with_logits(low, wanted, reduction="none").mean((1, 2))
