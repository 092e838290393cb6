"""A small discriminator that tells slowed audio from real, by patches of its spectrograms.

A patch spans so little time that the slower tempo itself does not give the answer away.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d
from torch.nn.utils.parametrizations import weight_norm

from tsmnet.dsp.spectra.stft import OVERLAP, scaled
from tsmnet.models.neuralgram.discriminator import FeatureMaps

WINDOWS = (128, 768)  # samples at 22,050 Hz: for claps and hits, and for ringing
HIGHEST_HZ = 8000  # many recordings have nothing above
FLOOR = 1e-6  # of the mean power
SMOOTHED_FRAMES = 9


class PatchDiscriminator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.scales = nn.ModuleList(_network() for _ in WINDOWS)

    def forward(self, audio: Tensor, sample_rate: int) -> FeatureMaps:
        """(batch, samples) -> for each window, only the scores."""
        return [
            [network(_levels(audio, scaled(window, sample_rate), sample_rate))]
            for network, window in zip(self.scales, WINDOWS, strict=True)
        ]


def _network() -> nn.Module:
    layers = (
        nn.Conv2d(2, 16, (3, 5), (1, 2), (0, 2)),
        nn.Conv2d(16, 24, 3, 2, (0, 1)),
        nn.Conv2d(24, 24, 3, (1, 2), (0, 1)),
    )
    hidden = (part for layer in layers for part in (weight_norm(layer), nn.LeakyReLU(0.2)))
    return nn.Sequential(*hidden, weight_norm(nn.Conv2d(24, 1, 3, 1, (0, 1))))


def _levels(audio: Tensor, size: int, sample_rate: int) -> Tensor:
    """(batch, 2, frames, bins): each level over that of the frames around it, and over the mean."""
    window = torch.hann_window(size, device=audio.device)
    spectra = torch.stft(audio, size, size // OVERLAP, window=window, return_complex=True)
    bins = int(min(0.45, HIGHEST_HZ / sample_rate) * size)
    power = torch.view_as_real(spectra).square().sum(-1)[:, None, :bins].transpose(2, 3)
    levels = (power + FLOOR * power.detach().mean((2, 3), keepdim=True) + 1e-12).log()
    shape, reach = (SMOOTHED_FRAMES, 1), (SMOOTHED_FRAMES // 2, 0)
    around = avg_pool2d(levels, shape, 1, reach, count_include_pad=False)
    return torch.cat([levels - around, (levels - levels.mean((2, 3), keepdim=True)) / 6], 1)
