"""A differentiable short-time transform, framed as that of `tsmnet.dsp.spectra.stft` is."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from tsmnet.dsp.spectra.stft import OVERLAP, hann
from tsmnet.models.hybrid.stages.target import TINY


def stft(audio: Tensor, size: int) -> Tensor:
    """(..., samples) -> (..., frames, bins). The frames cover the samples exactly."""
    return _Analysis.apply(audio, size)


class _Analysis(torch.autograd.Function):
    """Its gradient is an inverse real transform, where autograd would take a complex one."""

    @staticmethod
    def forward(context: Any, audio: Tensor, size: int) -> Tensor:
        context.size = size
        return torch.fft.rfft(audio.unfold(-1, size, size // OVERLAP) * _window(size, audio.device))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        size = context.size
        gradient = gradient.clone()
        gradient[..., :: size // 2] *= 2  # the two bins that have no mirror image
        frames = torch.fft.irfft(gradient) * (_window(size, gradient.device) * (size / 2))
        *batch, count, _ = frames.shape
        audio = frames.new_zeros(*batch, count + OVERLAP - 1, size // OVERLAP)
        for index, part in enumerate(frames.chunk(OVERLAP, -1)):
            audio[..., index : index + count, :] += part
        return audio.flatten(-2), None


def magnitude(spectra: Tensor) -> Tensor:
    return _Magnitude.apply(spectra)


class _Magnitude(torch.autograd.Function):
    """`abs` guards against overflow, at several times the cost."""

    @staticmethod
    def forward(context: Any, spectra: Tensor) -> Tensor:
        result = (spectra * spectra.conj()).real.add(float(TINY)).sqrt_()
        context.save_for_backward(spectra, result)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        spectra, result = context.saved_tensors
        return spectra * (gradient / result)


@cache
def _window(size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(hann(size)).to(device)
