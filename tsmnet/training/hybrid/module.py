"""The hybrid for training: torch's networks, and the passes' corrections with autograd."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tsmnet.models.hybrid.chain import Chain
from tsmnet.models.hybrid.config import SHORT_SHARE, HybridConfig
from tsmnet.models.hybrid.stages.features import FEATURES
from tsmnet.models.hybrid.stages.passes import Pass
from tsmnet.models.hybrid.stages.renderings import Rendered
from tsmnet.models.hybrid.stages.target import FLOOR_POWER
from tsmnet.training.hybrid.correction import Frames, analysed, corrected, synthesised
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
        longs = np.concatenate([one.long.between(0, one.long.stop) for one in batch])
        audio = torch.from_numpy(longs).to(device)
        logits = []
        for index, network in enumerate([self.gate, *self.refiners]):
            passes = [chain.passes[index] for chain in chains]
            rows = [*map(FEATURES.index, passes[0].shape.features)]
            seen = np.stack([found for one in passes if (found := one.observe()) is not None])
            features = torch.from_numpy(seen[:, :, rows, : passes[0].layout.bands]).to(device)
            logits.append(network(features.transpose(2, 3)))
            audio = _applied(passes, audio, logits[-1].tanh().transpose(2, 3))
        return audio, logits


def _applied(passes: Sequence[Pass], audio: Tensor, outputs: Tensor) -> Tensor:
    """`outputs` is a network's, as (batch, frames, outputs, bands)."""
    frames, layout = outputs.shape[1], passes[0].layout

    def stacked(arrays: Iterable[np.ndarray], width: int) -> Tensor:
        return torch.from_numpy(np.stack([array[..., :width] for array in arrays])).to(audio)

    restraints = zip(*(one.restraints(frames) for one in passes), strict=True)
    scales, offsets = (stacked(arrays, layout.bands) for arrays in restraints)
    controls = outputs * scales + offsets
    # The compiled pass runs too, because the next one's features are made from its output.
    spare = len(layout.height) - layout.bands
    by_row = pad(controls.detach(), (0, spare)).cpu().contiguous().numpy()
    rows = [row for row, own in enumerate(by_row) if own[..., : layout.bands].max() > -1]
    if rows:  # or else every one rests
        busy, bins = [passes[row] for row in rows], layout.size // 2 + 1
        _, held, short = zip(*(one.spectra(0, frames) for one in busy), strict=True)
        sources = [one.target.spectra.between(0, frames) for one in busy]
        floors = [one.target.description.between(0, frames)[:, FLOOR_POWER] for one in busy]
        given = Frames(
            analysed(audio[rows], layout),
            stacked(held, bins)[:, :, 0],
            stacked(short, bins)[:, :, 0] if passes[0].shape.is_gate else None,
            stacked(sources, bins)[:, :, 0],
            stacked(floors, 1),
        )
        result = synthesised(corrected(given, controls[rows], layout), layout, audio.shape[1])
        audio = audio.index_copy(0, torch.tensor(rows, device=audio.device), result)
    for one, own in zip(passes, by_row, strict=True):
        one.apply(own)
    return audio


def gate_logits(logits: Sequence[Tensor]) -> Tensor:
    """Of the short rendering's share in the first blend."""
    return 2 * logits[0][..., SHORT_SHARE]
