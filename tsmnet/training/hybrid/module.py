"""The hybrid for training: its networks, and the passes that they steer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    SOURCE_FEATURES,
    STEP_DOWN,
    STEP_UP,
    Framing,
    HybridConfig,
    PassShape,
)
from tsmnet.models.hybrid.stages.bands import BandLayout, layout
from tsmnet.models.hybrid.stages.passes import WAKING_OCTAVES
from tsmnet.models.hybrid.stages.renderings import Rendered
from tsmnet.models.hybrid.stages.target import FLATNESS, FLOOR_POWER, FLUX, OCTAVES, POWER, Target
from tsmnet.training.hybrid import passes
from tsmnet.training.hybrid.passes import Aim


class Inputs(NamedTuple):
    """All that has no gradient, for whole mono examples of one length. A loader makes it."""

    long: Tensor  # (batch, samples)
    held: Tensor
    short: Tensor
    aims: dict[Framing, Aim]
    hurried: Tensor  # the rows that are sped up somewhere; the refiners rest in the others
    sample_rate: int


def inputs_for(config: HybridConfig, batch: Sequence[Rendered]) -> Inputs:
    framings = dict.fromkeys([config.narrowband, *(shape.framing for shape in config.passes)])
    aims = {framing: _aim(batch, framing, is_causal=config.live) for framing in framings}
    speeds = aims[min(framings, key=lambda one: one.hop)].features.numpy()[:, :, OCTAVES, 0]
    # Never none, so that every network has a gradient and takes part in the all-reduce.
    hurried = np.flatnonzero(speeds.max(1) > 0).tolist() or [0]
    tracks = zip(*((one.long, one.held, one.short) for one in batch), strict=True)
    long, held, short = (
        torch.from_numpy(np.concatenate([one.between(0, one.stop) for one in audio]))
        for audio in tracks
    )
    return Inputs(long, held, short, aims, torch.tensor(hurried), batch[0].sample_rate)


def _aim(batch: Sequence[Rendered], framing: Framing, *, is_causal: bool) -> Aim:
    targets = [Target(rendered, framing, is_causal=is_causal) for rendered in batch]
    for target in targets:
        target.advance()
    frames, grid = targets[0].description.stop, targets[0].layout
    rows = np.stack([one.description.between(0, frames)[..., : grid.bands] for one in targets])
    sizes = np.stack(
        [one.magnitudes.between(0, frames)[:, : grid.size // 2 + 1] for one in targets]
    )
    parts = rows[:, :, POWER], rows[:, :, FLOOR_POWER, :1], rows[:, :, : len(SOURCE_FEATURES)]
    return Aim(*(torch.from_numpy(np.ascontiguousarray(one)) for one in (sizes * sizes, *parts)))


class HybridModule(nn.Module):
    def __init__(self, config: HybridConfig) -> None:
        super().__init__()
        self.config = config
        gate, *refiners = (BandNetwork(shape, config.width) for shape in config.passes)
        self.gate = gate
        self.refiners = nn.ModuleList(refiners)

    def forward(self, inputs: Inputs) -> tuple[Tensor, list[Tensor]]:
        """(batch, samples), and every pass's logits."""
        gate, *refiners = self.config.passes
        audio, first = self._pass(self.gate, gate, inputs.long, inputs, slice(None), None)
        if not refiners:
            return audio, [first]
        rows, logits = inputs.hurried, [first]
        refined, shares = audio[rows], first.detach()[rows][..., SHORT_SHARE].tanh()
        for network, shape in zip(self.refiners, refiners, strict=True):
            refined, found = self._pass(network, shape, refined, inputs, rows, shares)
            logits.append(found)
        return audio.index_copy(0, rows, refined), logits

    def _pass(
        self,
        network: nn.Module,
        shape: PassShape,
        audio: Tensor,
        inputs: Inputs,
        rows: Tensor | slice,
        shares: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """A refiner sees the gate's `shares` of the short rendering."""
        grid = layout(shape.framing, inputs.sample_rate)
        aim = Aim(*(values[rows] for values in inputs.aims[shape.framing]))
        own, held = (passes.analysed(one, grid) for one in (audio, inputs.held[rows]))
        short = None
        if shape.is_gate:
            short = passes.held_to(own, held, passes.analysed(inputs.short, grid), aim)

        seen = dict(zip(SOURCE_FEATURES, aim.features.unbind(2), strict=True))
        seen |= passes.compared(own.detach(), held, short, aim, grid)
        narrowband = inputs.aims[self.config.narrowband].features[rows]
        others = {
            "narrowband_flatness": narrowband[:, :, FLATNESS],
            "narrowband_flux": narrowband[:, :, FLUX],
        }
        seen |= self._looked_up(others, self.config.narrowband, grid, inputs)
        if shares is not None:
            seen |= self._looked_up({"short_share": shares}, self.config.gate.framing, grid, inputs)
        logits = network(torch.stack([seen[name] for name in shape.features], 3))

        controls = [*logits.tanh().unbind(3)]
        # The lift makes up for what noise loses, so a held partial gets none.
        controls[ENVELOPE_LIFT] = controls[ENVELOPE_LIFT] * (1 - seen["held"])
        if not shape.is_gate:  # up to speed 1 it rests at -1, where a pass changes nothing
            effort = (seen["speed"] / WAKING_OCTAVES).clamp(0, 1)
            controls = [(1 + control) * effort - 1 for control in controls]
        spectra = passes.corrected(own, held, short, aim, torch.stack(controls, 2), grid)
        return passes.synthesised(spectra, grid, audio.shape[1]), logits

    def _looked_up(
        self, features: dict[str, Tensor], framing: Framing, ours: BandLayout, inputs: Inputs
    ) -> dict[str, Tensor]:
        theirs, frames = layout(framing, inputs.sample_rate), inputs.long.shape[1] // ours.hop + 1
        return {
            name: passes.looked_up(values, theirs, ours, frames, is_causal=self.config.live)
            for name, values in features.items()
        }


def gate_logits(logits: Sequence[Tensor]) -> Tensor:
    """Of the short rendering's share in the first blend."""
    return 2 * logits[0][..., SHORT_SHARE]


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
