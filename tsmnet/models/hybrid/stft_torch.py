"""Differentiable short-time transforms, framed as those of `tsmnet.dsp.stft` are."""

from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from tsmnet.dsp.stft import OVERLAP, hann, synthesis_window
from tsmnet.models.hybrid.features import TINY


def stft(audio: Tensor, size: int, overlap: int = OVERLAP) -> Tensor:
    """(..., samples) -> (..., frames, bins), with a frame centred on sample 0."""
    return _Analysis.apply(audio, size, overlap)


def istft(spectra: Tensor, samples: int, overlap: int) -> Tensor:
    window = torch.from_numpy(synthesis_window(2 * (spectra.shape[-1] - 1), overlap))
    return _overlap_add(torch.fft.irfft(spectra) * window.to(spectra.device), samples, overlap)


class _Analysis(torch.autograd.Function):
    """Its gradient is an inverse real transform, where autograd would take a complex one."""

    @staticmethod
    def forward(context: Any, audio: Tensor, size: int, overlap: int) -> Tensor:
        context.shape = audio.shape[-1], size, overlap
        frames = pad(audio, (size // 2, size // 2)).unfold(-1, size, size // overlap)
        return torch.fft.rfft(frames * _window(size, audio.device))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        samples, size, overlap = context.shape
        gradient = gradient.clone()
        gradient[..., :: size // 2] *= 2  # the two bins that have no mirror image
        frames = torch.fft.irfft(gradient) * (_window(size, gradient.device) * (size / 2))
        return _overlap_add(frames, samples, overlap), None, None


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


def _overlap_add(frames: Tensor, samples: int, overlap: int) -> Tensor:
    size = frames.shape[-1]
    parts = frames.unflatten(-1, (overlap, size // overlap)).unbind(-2)
    shifted = [pad(part, (0, 0, i, overlap - 1 - i)) for i, part in enumerate(parts)]
    return sum(shifted[1:], shifted[0]).flatten(-2)[..., size // 2 : size // 2 + samples]


@cache
def _window(size: int, device: torch.device) -> Tensor:
    return torch.from_numpy(hann(size)).to(device)
