"""The paper's autoencoder. Tensor names are those of the authors' checkpoints."""

import math
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from tsmnet.models.base import Settings
from tsmnet.models.neuralgram.layers import NormedConv, NormedConvTranspose, WeightNormed

Interpolation = Literal["cubic", "linear", "nearest"]


MOST_HOP, MOST_FEATURES = 16_384, 8192  # the paper's are 1,024 each
MOST_PARAMETERS = 500_000_000
MOST_REACH = 1 << 24  # values of the first layer that one frame depends on


class NeuralgramConfig(Settings):
    architecture: Literal["neuralgram"] = "neuralgram"
    sample_rate: int = Field(22050, ge=1000, le=768_000)
    strides: tuple[Annotated[int, Field(ge=2, le=64)], ...] = Field(
        (2, 2, 4, 8, 8), min_length=1, max_length=10
    )
    width: int = Field(32, ge=1, le=1024)
    residual_blocks: int = Field(1, ge=0, le=6)
    interpolation: Interpolation = "cubic"

    @model_validator(mode="after")
    def _fits_in_memory(self) -> Self:
        if self.hop > MOST_HOP or self.features > MOST_FEATURES:
            raise ValueError(
                f"the strides may multiply to {MOST_HOP:,}, and double the width to"
                f" {MOST_FEATURES:,}, at most; these give {self.hop:,} and {self.features:,}"
            )
        if self.hop * self.margin * self.width > MOST_REACH or self.parameters > MOST_PARAMETERS:
            raise ValueError("the strides, width and residual blocks together need too much memory")
        return self

    @property
    def parameters(self) -> int:
        """Roughly, of the encoder and the decoder."""
        widths = (self.width * 2**layer for layer in range(len(self.strides)))
        layers = zip(widths, self.strides, strict=True)
        return int(2 * sum(w * w * (4 * stride + 5 * self.residual_blocks) for w, stride in layers))

    @property
    def hop(self) -> int:
        """Samples per Neuralgram frame: the compression ratio."""
        return math.prod(self.strides)

    @property
    def features(self) -> int:
        return int(self.width * 2 ** len(self.strides))

    @property
    def dilations(self) -> list[int]:
        return [3**block for block in range(self.residual_blocks)]

    @property
    def margin(self) -> int:
        """Frames on each side that can affect a frame, in the encoder or in the decoder."""
        reach = 3
        step = 1
        for stride in self.strides:
            reach += step * (sum(self.dilations) + math.ceil(stride / 2))
            step *= stride
        return math.ceil(reach / self.hop)

    @property
    def min_frames(self) -> int:
        """Reflection padding needs a signal that is longer than the padding."""
        return max([3, *self.dilations]) // self.strides[-1] + 1


class ResidualBlock(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.block = nn.Sequential(
            nn.Tanh(),
            nn.ReflectionPad1d(dilation),
            NormedConv(width, width, 3, dilation=dilation),
            nn.Tanh(),
            NormedConv(width, width, 1),
        )
        self.shortcut = NormedConv(width, width, 1)

    def forward(self, signal: Tensor) -> Tensor:
        return self.shortcut(signal) + self.block(signal)


class Autoencoder(nn.Module):
    """`encoder`: (batch, 1, samples) -> (batch, features, samples / hop); `decoder` goes back."""

    def __init__(self, config: NeuralgramConfig) -> None:
        super().__init__()
        self.config = config
        width = config.width
        self.encoder = nn.Sequential(nn.ReflectionPad1d(3), NormedConv(1, width, 7), nn.Tanh())
        for stride in config.strides:
            self.encoder.extend(ResidualBlock(width, d) for d in reversed(config.dilations))
            down = NormedConv(width, 2 * width, 2 * stride, stride, math.ceil(stride / 2))
            self.encoder.extend([nn.Tanh(), down])
            width *= 2
        self.encoder.append(nn.Tanh())

        self.decoder = nn.Sequential()
        for stride in reversed(config.strides):
            self.decoder.extend([nn.Tanh(), NormedConvTranspose(width, width // 2, stride)])
            width //= 2
            self.decoder.extend(ResidualBlock(width, d) for d in config.dilations)
        self.decoder.extend([nn.Tanh(), nn.ReflectionPad1d(3), NormedConv(width, 1, 7), nn.Tanh()])
        self._initialise()

    def _initialise(self) -> None:
        """Each layer starts by passing on its input's level.

        torch's default shrinks the signal at every layer until the biases drown it, and a network
        that starts out deaf to its input tends to stay so: the collapse that the paper reports.
        """
        for name, layer in self.named_modules():
            if isinstance(layer, WeightNormed):
                is_one_of_two_paths = name.endswith(("shortcut", "block.4"))
                layer.initialise(0.5**0.5 if is_one_of_two_paths else 1.0)

    def forward(self, audio: Tensor) -> Tensor:
        return self.decoder(self.encoder(audio))


def resize(neuralgram: Tensor, positions: Tensor, interpolation: Interpolation) -> Tensor:
    """The frames at fractional `positions`; beyond the ends, the end frames repeat.

    For evenly spaced positions this is torch's `interpolate` without antialiasing.
    """
    if interpolation == "nearest":
        positions = (positions + 0.5).floor()
    below = positions.floor()
    fraction = (positions - below).to(neuralgram)
    taps = {
        "nearest": lambda: {0: torch.ones_like(fraction)},
        "linear": lambda: {0: 1 - fraction, 1: fraction},
        "cubic": lambda: {tap: _cubic((fraction - tap).abs()) for tap in (-1, 0, 1, 2)},
    }[interpolation]()
    index = below.long().to(neuralgram.device)
    last = neuralgram.shape[-1] - 1
    parts = [neuralgram[..., (index + tap).clamp(0, last)] * weight for tap, weight in taps.items()]
    return sum(parts[1:], parts[0])


def _cubic(distance: Tensor) -> Tensor:
    """Keys' kernel with torch's coefficient."""
    a = -0.75
    near = ((a + 2) * distance - (a + 3)) * distance * distance + 1
    far = a * (((distance - 5) * distance + 8) * distance - 4)
    return torch.where(distance <= 1, near, far)
