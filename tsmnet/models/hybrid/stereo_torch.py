"""The passes for several channels in torch: the twin of `stereo`.

Audio is (batch, channels, samples), and spectra are (batch, channels, frames, bins).
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tsmnet.models.hybrid.bands import layout
from tsmnet.models.hybrid.features import TINY
from tsmnet.models.hybrid.renderings import RenderedBlock
from tsmnet.models.hybrid.stereo import FRAMING, MOST_STEER, mixing_matrices
from tsmnet.models.hybrid.stft_torch import istft, magnitude, stft


def steer(spectra: Tensor, wanted: Tensor, steps: Tensor) -> Tensor:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase."""
    size, ideal = (_size(x) for x in (spectra, wanted))
    match = (wanted.conj() * spectra).sum(1, keepdim=True) / (size * ideal)
    likeness = magnitude(match)
    step = steps[:, None].clamp(max=MOST_STEER)
    stay = 1 - step
    norm = (stay * stay + step * step + 2 * stay * step * likeness).sqrt()
    pull = step * size / (ideal * likeness * norm)
    return stay / norm * spectra + pull * match * wanted


def restore_stereo_image(audio: Tensor, batch: Sequence[RenderedBlock]) -> Tensor:
    """The matrices have no parameters, and no gradient passes through their making."""
    spectra = stft(audio, layout(FRAMING, batch[0].sample_rate).size, FRAMING.overlap)
    by_bin = []
    for spectrum, rendered in zip(spectra.detach().cpu().numpy(), batch, strict=True):
        matrices, edges = mixing_matrices([spectrum], rendered)
        by_bin.append(matrices.repeat(np.diff(edges).astype(int), 1))
    mixes = torch.from_numpy(np.stack(by_bin)).to(spectra)
    mixed = torch.einsum("btfoi,bitf->botf", mixes, spectra)
    return istft(mixed, audio.shape[-1], FRAMING.overlap)


def _size(spectra: Tensor) -> Tensor:
    return ((spectra * spectra.conj()).real.sum(1, keepdim=True) + float(TINY)).sqrt()
