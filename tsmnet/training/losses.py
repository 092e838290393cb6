"""The paper's adversarial losses, and mel distances that it does not use."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import interpolate, l1_loss

from tsmnet.models.neuralgram.discriminator import FeatureMaps

MEL_RESOLUTIONS = ((256, 20), (1024, 80), (2048, 128))  # window, bands


def discriminator_loss(real: FeatureMaps, fake: FeatureMaps) -> Tensor:
    """The hinge loss. An undecided discriminator scores 2 for each scale."""
    scales = zip(real, fake, strict=True)
    return _total(
        [(1 - r[-1].float()).relu().mean() + (1 + f[-1].float()).relu().mean() for r, f in scales]
    )


def adversarial_loss(fake: FeatureMaps) -> Tensor:
    return -_total([maps[-1].float().mean() for maps in fake])


def feature_matching(real: FeatureMaps, fake: FeatureMaps) -> Tensor:
    """Mean L1 of each feature map but the scores, weighted 1/3 * 4/5 at the paper's size."""
    weight = 4 / (len(real[0]) - 2) / len(real)
    distances = [
        l1_loss(fake_map, real_map.detach())
        for real_maps, fake_maps in zip(real, fake, strict=True)
        for real_map, fake_map in zip(real_maps[:-1], fake_maps[:-1], strict=True)
    ]
    return weight * _total(distances)


def mel_distance(original: Tensor, output: Tensor, sample_rate: int) -> Tensor:
    """Mean L1 of log-mel spectrograms of (batch, 1, samples); a stretched output is lined up."""
    distances = []
    for window, bands in MEL_RESOLUTIONS:
        wanted, got = (_log_mel(x.float(), window, bands, sample_rate) for x in (original, output))
        wanted = interpolate(wanted, got.shape[-1], mode="linear", align_corners=True)
        distances.append(l1_loss(got, wanted))
    return _total(distances) / len(distances)


@cache
def mel_filters(sample_rate: int, window: int, bands: int, device: torch.device) -> Tensor:
    """(bands, bins)"""
    from librosa.filters import mel

    return torch.tensor(mel(sr=sample_rate, n_fft=window, n_mels=bands, norm=None), device=device)


def _log_mel(audio: Tensor, window: int, bands: int, sample_rate: int) -> Tensor:
    taper = torch.hann_window(window, device=audio.device) / window
    spectra = torch.stft(
        audio[:, 0], window, window=taper, pad_mode="constant", return_complex=True
    )
    power = torch.view_as_real(spectra).square().sum(-1)
    return (mel_filters(sample_rate, window, bands, power.device) @ power + 1e-10).log10() / 2


def _total(terms: list[Tensor]) -> Tensor:
    return torch.stack(terms).sum()
