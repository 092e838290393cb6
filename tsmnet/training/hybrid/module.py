"""The hybrid for training: torch's networks, between the very passes that stretch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from tsmnet.models.hybrid.chain import Chain
from tsmnet.models.hybrid.config import SHORT_SHARE, HybridConfig
from tsmnet.models.hybrid.stages.features import FEATURES
from tsmnet.models.hybrid.stages.passes import DEEP_BANDS
from tsmnet.models.hybrid.stages.renderings import Rendered
from tsmnet.training.hybrid.gradients import apply_passes
from tsmnet.training.hybrid.network import BandNetwork


class HybridModule(nn.Module):
    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        self.config = config
        gate, *refiners = (BandNetwork(shape, config.width) for shape in config.passes)
        self.gate = gate
        self.refiners = nn.ModuleList(refiners)

    def forward(self, batch: Sequence[Rendered]) -> tuple[Tensor, list[Tensor]]:
        """Whole mono examples of one length -> (batch, samples), and every pass's logits."""
        device = self.gate.exit.weight.device
        chains = [Chain(self.config, rendered) for rendered in batch]
        for target in (target for chain in chains for target in chain.targets):
            target.advance()
        audio = torch.zeros(0)  # stands for the long rendering, which needs no gradient
        logits = []
        for index, network in enumerate([self.gate, *self.refiners]):
            passes = [chain.passes[index] for chain in chains]
            rows = [*map(FEATURES.index, passes[0].shape.features)]
            seen = np.stack([found for one in passes if (found := one.observe()) is not None])
            features = torch.from_numpy(seen[:, :, rows, : passes[0].layout.bands]).to(device)
            logits.append(network(features.transpose(2, 3)))
            controls = logits[-1].tanh().cpu()
            if passes[0].shape.rests_when_slowing:
                efforts = np.stack([one.effort(controls.shape[1]) for one in passes])
                controls = (controls + 1) * torch.from_numpy(efforts)[:, :, None, None] - 1
            if passes[0].shape.blends:
                is_fixed = torch.zeros(controls.shape, dtype=torch.bool)
                is_deep = np.stack([one.is_deep(controls.shape[1]) for one in passes])
                is_fixed[..., :DEEP_BANDS, SHORT_SHARE] = torch.from_numpy(is_deep)[..., None]
                controls = controls.masked_fill(is_fixed, -1)
            audio = apply_passes(passes, audio, controls)
        return audio.to(device), logits


def gate_logits(logits: Sequence[Tensor]) -> Tensor:
    """Of the short rendering's share in the first blend."""
    return 2 * logits[0][..., SHORT_SHARE]
