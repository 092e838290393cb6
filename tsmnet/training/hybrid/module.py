"""The hybrid's passes in torch, for their gradients. A test holds the fast twin equal to this."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from tsmnet.models.hybrid.bands import Layout, Places
from tsmnet.models.hybrid.config import HybridConfig, NetworkConfig
from tsmnet.models.hybrid.evidence import TINY, Evidence, Plane, Target
from tsmnet.models.hybrid.passes import BIN_FLOOR, MOST_DOWN, MOST_LIFT, MOST_STEP, MOST_UP
from tsmnet.training.hybrid.transforms import istft, magnitude, stft


class BandModule(nn.Module):
    """(batch, features, frames, bands) -> (batch, frames, bands, outputs)"""

    def __init__(self, config: NetworkConfig, inputs: int, outputs: int, width: int) -> None:
        super().__init__()
        self.framing, self.dilations = config.framing, config.dilations
        self.entry, self.exit = nn.Linear(inputs, width), nn.Linear(width, outputs)
        self.taps = nn.ParameterList(torch.randn(width, 1, 3, 3) / 3 for _ in self.dilations)
        self.mixes = nn.ModuleList(nn.Linear(width, width) for _ in self.dilations)
        with torch.no_grad():
            self.exit.weight.mul_(0.1)
            self.exit.bias.zero_()
            self.exit.bias[:3] = -0.8  # small steps to begin with

    def forward(self, features: Tensor) -> Tensor:
        hidden = self.entry(features.movedim(1, -1)).relu()
        for taps, dilation, mix in zip(self.taps, self.dilations, self.mixes, strict=True):
            hidden = hidden + mix(_filtered(hidden, taps, dilation)).relu()
        return self.exit(hidden).float()


def _filtered(hidden: Tensor, taps: Tensor, dilation: int) -> Tensor:
    """Interleaved frames are filtered as separate items: torch's dilated kernel is far slower."""
    batch, frames, bands, width = hidden.shape
    hidden = pad(hidden, (0, 0, 0, 0, 0, -frames % dilation))
    strands = hidden.view(batch, -1, dilation, bands, width).transpose(1, 2).flatten(0, 1)
    filtered = conv2d(strands.permute(0, 3, 1, 2), taps, padding=1, groups=width).permute(
        0, 2, 3, 1
    )
    return filtered.unflatten(0, (batch, dilation)).transpose(1, 2).flatten(1, 2)[:, :frames]


class HybridModule(nn.Module):
    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        gate, *refiners = (BandModule(*shape, config.width) for shape in config.networks.values())
        self.gate, self.refiners = gate, nn.ModuleList(refiners)

    def forward(self, batch: Sequence[Evidence]) -> tuple[Tensor, Tensor]:
        """Mono material of one length and rate -> (batch, samples), and the gate's logits."""
        targets = [evidence.target(self.gate.framing) for evidence in batch]
        bands, samples = targets[0].layout, batch[0].material.long.shape[1]
        shape = bands.size, bands.framing.overlap
        long = stft(self._stacked([e.material.long[0] for e in batch]), *shape)
        short = stft(self._stacked([e.material.short[0] for e in batch]), *shape)
        levels = zip(
            batch, targets, _numbers(magnitude(long)), _numbers(magnitude(short)), strict=True
        )
        features = [e.features(t, *t.compare(a)[1], *t.compare(b)[1]) for e, t, a, b in levels]
        outputs = self.gate(self._stacked(features))
        logits = 2 * outputs[..., -1]
        spectra = long + (short - long) * _interpolate(logits.sigmoid(), bands.bins_in_bands)
        audio = self._correct(spectra, magnitude(spectra), targets, outputs, samples)
        shares = [Plane(share, bands) for share in _numbers(logits.sigmoid())]
        for refiner in self.refiners:
            assert isinstance(refiner, BandModule)
            audio = self._refine(audio, batch, shares, refiner)
        return audio, logits

    def _refine(
        self, audio: Tensor, batch: Sequence[Evidence], shares: list[Plane], network: BandModule
    ) -> Tensor:
        targets = [evidence.target(network.framing) for evidence in batch]
        bands = targets[0].layout
        spectra = stft(audio, bands.size, bands.framing.overlap)
        got = magnitude(spectra)
        features = [
            evidence.features(t, *t.compare(levels)[1], 2 * share.seen_from(bands, len(levels)) - 1)
            for evidence, t, levels, share in zip(
                batch, targets, _numbers(got), shares, strict=True
            )
        ]
        return self._correct(
            spectra, got, targets, network(self._stacked(features)), audio.shape[-1]
        )

    def _correct(
        self, spectra: Tensor, got: Tensor, targets: list[Target], outputs: Tensor, samples: int
    ) -> Tensor:
        bands, outputs = targets[0].layout, outputs.tanh().movedim(-1, 0)
        up, down = _interpolate(MOST_STEP / 2 * (1 + outputs[:2]), bands.bins_in_bands)
        step, lift = _interpolate(outputs[2:4], bands.cells_in_bands)
        floor = self._stacked([t.floor for t in targets])
        cell_power = self._stacked([t.cell_power for t in targets])
        off = ((cell_power + floor).log() - (_cell_sums(got.square(), bands) + floor).log()) / 2
        envelope = (1 + step) * (off.clamp(-MOST_UP, MOST_UP) + MOST_LIFT * lift)
        wanted = self._stacked([t.magnitudes for t in targets])
        floor = BIN_FLOOR * wanted.norm(dim=-1, keepdim=True) + float(TINY) ** 0.5
        ratio = ((wanted + floor).log() - (got + floor).log()).clamp(MOST_DOWN, MOST_UP)
        exponent = (
            down * ratio + (up - down) * ratio.relu() + _interpolate(envelope, bands.bins_in_cells)
        )
        return istft(spectra * exponent.clamp(max=MOST_UP).exp(), samples, bands.framing.overlap)

    def _stacked(self, arrays: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(arrays)).to(self.gate.exit.weight.device)


@cache
def _interpolation(places: Places, device: torch.device) -> Tensor:
    return torch.from_numpy(places.matrix).to(device)


def _interpolate(values: Tensor, places: Places) -> Tensor:
    return values @ _interpolation(places, values.device)


@cache
def _membership(bands: Layout, device: torch.device) -> Tensor:
    cells = torch.eye(len(bands.edges) - 1, device=device)
    return cells.repeat_interleave(torch.tensor(np.diff(bands.edges).tolist(), device=device), 0)


def _cell_sums(values: Tensor, bands: Layout) -> Tensor:
    return values @ _membership(bands, values.device)


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
