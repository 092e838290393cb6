"""The gate and the refiners in torch, for their gradients: the twin of `passes`.

Audio is (batch, channels, samples), and spectra are (batch, channels, frames, bins).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from tsmnet.models.hybrid.bands import BandLayout, Interpolation
from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
)
from tsmnet.models.hybrid.features import TINY, BandMap, FeatureExtractor, Target
from tsmnet.models.hybrid.network_torch import BandNetwork
from tsmnet.models.hybrid.passes import BIN_FLOOR, MOST_DOWN, MOST_LIFT, MOST_STEP, MOST_UP
from tsmnet.models.hybrid.stereo_torch import steer
from tsmnet.models.hybrid.stft_torch import istft, magnitude, stft


def blend(
    batch: Sequence[FeatureExtractor], network: BandNetwork
) -> tuple[Tensor, list[BandMap], Tensor]:
    """The two renderings as one, refined once already; the short one's share, and its logits."""
    targets = [extractor.target(network.framing) for extractor in batch]
    bands = targets[0].layout
    device = network.exit.weight.device
    long_audio = _stacked([extractor.rendered.long for extractor in batch], device)
    short_audio = _stacked([extractor.rendered.short for extractor in batch], device)
    long = stft(long_audio, bands.size, bands.framing.overlap)
    short = stft(short_audio, bands.size, bands.framing.overlap)
    long_levels = _numbers(_total_magnitudes(long))
    short_levels = _numbers(_total_magnitudes(short))
    features = [
        extractor.gate_features(target, target.compare(one), target.compare(other))
        for extractor, target, one, other in zip(
            batch, targets, long_levels, short_levels, strict=True
        )
    ]
    outputs = network(_stacked(features, device))
    logits = 2 * outputs[..., SHORT_SHARE]
    spectra = long + (short - long) * _interpolate(logits.sigmoid(), bands.bins_in_bands)[:, None]
    spectra = _correct(spectra, _total_magnitudes(spectra), targets, outputs)
    shares = [BandMap(share, bands) for share in _numbers(logits.sigmoid())]
    return istft(spectra, long_audio.shape[-1], bands.framing.overlap), shares, logits


def refine(
    audio: Tensor, batch: Sequence[FeatureExtractor], shares: list[BandMap], network: BandNetwork
) -> Tensor:
    targets = [extractor.target(network.framing) for extractor in batch]
    bands = targets[0].layout
    spectra = stft(audio, bands.size, bands.framing.overlap)
    got = _total_magnitudes(spectra)
    features = [
        extractor.refiner_features(target, target.compare(levels), share)
        for extractor, target, levels, share in zip(
            batch, targets, _numbers(got), shares, strict=True
        )
    ]
    spectra = _correct(spectra, got, targets, network(_stacked(features, audio.device)))
    return istft(spectra, audio.shape[-1], bands.framing.overlap)


def _correct(spectra: Tensor, got: Tensor, targets: list[Target], outputs: Tensor) -> Tensor:
    """Moves each bin, and each cell as a whole, toward the source's level."""
    bands = targets[0].layout
    outputs = outputs.tanh().movedim(-1, 0)
    steps = MOST_STEP / 2 * (1 + outputs[[STEP_UP, STEP_DOWN]])
    up, down = _interpolate(steps, bands.bins_in_bands)
    step, lift = _interpolate(outputs[[ENVELOPE_STEP, ENVELOPE_LIFT]], bands.cells_in_bands)
    floor = _stacked([target.floor for target in targets], got.device)
    cell_power = _stacked([target.cell_power for target in targets], got.device)
    off = ((cell_power + floor).log() - (_cell_sums(got.square(), bands) + floor).log()) / 2
    envelope = (1 + step) * (off.clamp(-MOST_UP, MOST_UP) + MOST_LIFT * lift)
    wanted = _stacked([target.magnitudes for target in targets], got.device)
    floor = BIN_FLOOR * wanted.norm(dim=-1, keepdim=True) + float(TINY) ** 0.5
    ratio = ((wanted + floor).log() - (got + floor).log()).clamp(MOST_DOWN, MOST_UP)
    exponent = (
        down * ratio + (up - down) * ratio.relu() + _interpolate(envelope, bands.bins_in_cells)
    )
    if targets[0].spectra:
        source = _stacked([np.concatenate(target.spectra, 1) for target in targets], got.device)
        spectra = steer(spectra, source, (up + down) / 2)
    return spectra * exponent.clamp(max=MOST_UP).exp()[:, None]


def _total_magnitudes(spectra: Tensor) -> Tensor:
    """(batch, frames, bins), by power."""
    magnitudes = magnitude(spectra)
    return magnitudes[:, 0] if spectra.shape[1] == 1 else magnitudes.square().sum(1).sqrt()


def _stacked(arrays: list[np.ndarray], device: torch.device) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).to(device)


@cache
def _interpolation(points: Interpolation, device: torch.device) -> Tensor:
    return torch.from_numpy(points.matrix).to(device)


def _interpolate(values: Tensor, points: Interpolation) -> Tensor:
    return values @ _interpolation(points, values.device)


@cache
def _membership(bands: BandLayout, device: torch.device) -> Tensor:
    cells = torch.eye(len(bands.edges) - 1, device=device)
    return cells.repeat_interleave(torch.tensor(np.diff(bands.edges).tolist(), device=device), 0)


def _cell_sums(values: Tensor, bands: BandLayout) -> Tensor:
    return values @ _membership(bands, values.device)


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
