"""The paper's multi-scale discriminator. Tensor names are those of the authors' checkpoints."""

import math

from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from tsmnet.models.base import Settings
from tsmnet.models.neuralgram.layers import NormedConv

FeatureMaps = list[list[Tensor]]  # per scale: each layer's feature map, and last the scores


class DiscriminatorConfig(Settings):
    scales: int = Field(3, ge=1, le=6)
    width: int = Field(16, ge=1, le=1024)
    max_width: int = Field(1024, ge=1, le=8192)
    layers: int = Field(4, ge=1, le=6)
    stride: int = Field(4, ge=1, le=8)


class ScaleDiscriminator(nn.Module):
    def __init__(self, config: DiscriminatorConfig) -> None:
        super().__init__()
        width = config.width
        stride = config.stride
        layers: list[nn.Module] = [
            nn.Sequential(nn.ReflectionPad1d(7), NormedConv(1, width, 15), nn.Tanh())
        ]
        for _ in range(config.layers):
            wider = min(width * stride, config.max_width)
            # Four inputs a group, as far as both widths can be divided that way.
            groups = math.gcd(max(1, width // 4), width, wider)
            down = NormedConv(width, wider, 10 * stride + 1, stride, 5 * stride, groups=groups)
            layers.append(nn.Sequential(down, nn.Tanh()))
            width = wider
        last = min(2 * width, config.max_width)
        layers.append(nn.Sequential(NormedConv(width, last, 5, padding=2), nn.Tanh()))
        layers.append(NormedConv(last, 1, 3, padding=1))
        self.model = nn.ModuleDict({f"layer_{i}": layer for i, layer in enumerate(layers)})

    def forward(self, signal: Tensor) -> list[Tensor]:
        maps = []
        for layer in self.model.values():
            signal = layer(signal)
            maps.append(signal)
        return maps


class Discriminator(nn.Module):
    """Judges (batch, 1, samples) at the full rate and at successive halves of it."""

    def __init__(self, config: DiscriminatorConfig) -> None:
        super().__init__()
        self.config = config
        self.model = nn.ModuleDict(
            {f"disc_{i}": ScaleDiscriminator(config) for i in range(config.scales)}
        )

    def forward(self, audio: Tensor) -> FeatureMaps:
        feature_maps: FeatureMaps = []
        for scale in self.model.values():
            if feature_maps:
                audio = avg_pool1d(audio, 4, 2, 1, count_include_pad=False)
            feature_maps.append(scale(audio))
        return feature_maps
