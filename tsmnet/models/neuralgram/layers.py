"""Weight-normalised convolutions whose tensors are named as in the authors' checkpoints.

torch's own wrapper with those names is deprecated, and its successor renames them.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv_transpose1d


class WeightNormed(nn.Module):
    """A weight kept as a length `weight_g` and a direction `weight_v` per first-axis slice."""

    def __init__(self, plain: nn.Conv1d | nn.ConvTranspose1d) -> None:
        super().__init__()
        direction = plain.weight.detach()
        assert plain.bias is not None
        self.bias = plain.bias
        self.weight_g = nn.Parameter(torch.linalg.vector_norm(direction, dim=(1, 2), keepdim=True))
        self.weight_v = nn.Parameter(direction)
        self._folded: Tensor | None = None

    @property
    def weight(self) -> Tensor:
        if self._folded is not None:
            return self._folded
        return torch._weight_norm(self.weight_v, self.weight_g, 0)

    @property
    def fan_in(self) -> int:
        return self.weight_v.shape[1] * self.weight_v.shape[2]

    @torch.no_grad()
    def initialise(self, gain: float) -> None:
        """Random weights that scale a signal's level by `gain`, and no bias."""
        self.weight_v.normal_(0, gain / math.sqrt(self.fan_in))
        self.weight_g.copy_(torch.linalg.vector_norm(self.weight_v, dim=(1, 2), keepdim=True))
        self.bias.zero_()

    def fold(self) -> None:
        """Compute the weight once, for a network that is no longer trained or moved."""
        self._folded = self.weight.detach()


class NormedConv(WeightNormed):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: int,
        stride: int = 1,
        padding: int = 0,
        *,
        dilation: int = 1,
        groups: int = 1,
    ) -> None:
        super().__init__(nn.Conv1d(inputs, outputs, kernel, groups=groups))
        self.geometry = (stride, padding, dilation, groups)

    def forward(self, signal: Tensor) -> Tensor:
        return conv1d(signal, self.weight, self.bias, *self.geometry)


class NormedConvTranspose(WeightNormed):
    """Makes a signal exactly `stride` times as long."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__(nn.ConvTranspose1d(inputs, outputs, 2 * stride))
        self.geometry = (stride, math.ceil(stride / 2), stride % 2)

    @property
    def fan_in(self) -> int:
        return 2 * self.weight_v.shape[0]  # two kernels overlap at each output sample

    def forward(self, signal: Tensor) -> Tensor:
        return conv_transpose1d(signal, self.weight, self.bias, *self.geometry)
