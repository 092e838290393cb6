"""The band network in torch: the twin of `tsmnet.models.hybrid.stages.network`."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from tsmnet.models.hybrid.config import ENVELOPE_STEP, STEP_DOWN, STEP_UP, PassShape


class BandNetwork(nn.Module):
    """(batch, frames, bands, features) -> (batch, frames, bands, outputs)"""

    def __init__(self, shape: PassShape, width: int) -> None:
        super().__init__()
        self.dilations = shape.dilations
        self.is_causal = shape.is_causal
        self.entry = nn.Linear(len(shape.features), width)
        self.exit = nn.Linear(width, shape.outputs)
        self.taps = nn.ParameterList(torch.randn(width, 1, 3, 3) / 3 for _ in self.dilations)
        self.mixes = nn.ModuleList(nn.Linear(width, width) for _ in self.dilations)
        with torch.no_grad():
            self.exit.weight.mul_(0.1)
            self.exit.bias.zero_()
            self.exit.bias[[STEP_UP, STEP_DOWN, ENVELOPE_STEP]] = -0.8  # small steps to begin with

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.entry(features).relu()
        for taps, dilation, mix in zip(self.taps, self.dilations, self.mixes, strict=True):
            seen = pad(hidden, (0, 0, 0, 0, dilation, 0)) if self.is_causal else hidden
            hidden = hidden + mix(_filtered(seen, taps, dilation)[:, : hidden.shape[1]]).relu()
        return self.exit(hidden).float()


def _filtered(hidden: Tensor, taps: Tensor, dilation: int) -> Tensor:
    """Interleaved frames are filtered as separate items: torch's dilated kernel is far slower."""
    batch, frames, bands, width = hidden.shape
    if frames % dilation:
        hidden = pad(hidden, (0, 0, 0, 0, 0, -frames % dilation))
    strands = hidden.view(batch, -1, dilation, bands, width).transpose(1, 2).flatten(0, 1)
    filtered = conv2d(strands.permute(0, 3, 1, 2), taps, padding=1, groups=width).permute(
        0, 2, 3, 1
    )
    return filtered.unflatten(0, (batch, dilation)).transpose(1, 2).flatten(1, 2)[:, :frames]
