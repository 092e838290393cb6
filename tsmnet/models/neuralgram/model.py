"""The paper's stretcher: decode(resize(encode(audio))), a block at a time."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from tsmnet.arrays import Audio
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.models.base import StretchModel, Weights, check_weights
from tsmnet.models.devices import choose_device
from tsmnet.models.neuralgram.autoencoder import Autoencoder, NeuralgramConfig, resize
from tsmnet.models.neuralgram.layers import WeightNormed

CUBIC_REACH = 2  # frames on each side that the resize reads


class NeuralgramModel(StretchModel):
    """Each channel goes through the network by itself."""

    config_type = NeuralgramConfig
    uses_gpu = True
    config: NeuralgramConfig

    def __init__(
        self, config: NeuralgramConfig, weights: Weights, device: str | None = None
    ) -> None:
        super().__init__(config, weights)
        self.sample_rate = config.sample_rate
        self.device = choose_device(device)
        with torch.device("meta"):  # a config alone must not be able to fill the memory
            self.network = Autoencoder(config)
        check_weights(weights, {name: t.shape for name, t in self.network.state_dict().items()})
        tensors = {name: torch.tensor(array, device=self.device) for name, array in weights.items()}
        self.network.load_state_dict(tensors, assign=True)
        self.network.requires_grad_(False)
        for layer in self.network.modules():
            if isinstance(layer, WeightNormed):
                layer.fold()

    def lookbehind(self, sample_rate: int) -> int:
        frames = 5 * (self.config.margin + self.config.min_frames) + CUBIC_REACH + 4
        return frames * self.config.hop

    def encode(self, audio: Audio) -> Tensor:
        """(channels, samples) -> (channels, features, frames), padded to whole frames."""
        frames = max(math.ceil(audio.shape[1] / self.config.hop), self.config.min_frames)
        padded = np.pad(audio, ((0, 0), (0, frames * self.config.hop - audio.shape[1])))
        return self.network.encoder(torch.from_numpy(padded).to(self.device)[:, None])

    def decode(self, neuralgram: Tensor) -> Audio:
        """(channels, features, frames) -> (channels, frames * hop)."""
        frames = neuralgram.shape[-1]
        repeated = torch.arange(max(frames, self.config.min_frames)).clamp(max=frames - 1)
        audio = self.network.decoder(neuralgram[..., repeated].to(self.device))
        return audio[:, 0, : frames * self.config.hop].cpu().numpy()

    def render(self, context: RenderContext) -> Iterator[Audio]:
        hop = self.config.hop
        margin = self.config.margin
        # At high speeds a block of output is a lot of input, which sets the memory.
        count = math.ceil(context.block / hop / max(1.0, context.time_map.top_speed))
        for first in itertools.count(0, count):
            low = max(0, first - margin)
            high = math.ceil(context.until((first + count + margin) * hop) / hop)
            if high <= first:
                return
            audio = self.decode(self._resized(context, low, high))
            yield audio[:, (first - low) * hop : (first - low + count) * hop]

    def _resized(self, context: RenderContext, low: int, high: int) -> Tensor:
        """Frames `low` to `high` of the output's Neuralgram."""
        hop = self.config.hop
        reach = self.config.margin + CUBIC_REACH
        positions = context.time_map.to_source((np.arange(low, high) + 0.5) * hop) / hop - 0.5
        stop = context.source.reach((math.floor(positions[-1]) + 1 + reach) * hop)
        first = max(0, min(math.floor(positions[0]), stop // hop - self.config.min_frames) - reach)
        neuralgram = self.encode(context.source.read(first * hop, stop))
        return resize(neuralgram, torch.from_numpy(positions - first), self.config.interpolation)
