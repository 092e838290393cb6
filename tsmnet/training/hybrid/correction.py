"""A pass on mono audio in plain torch: the twin of `tsmnet.models.hybrid.stages.correction`."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tsmnet.dsp.kernels.rows import Interpolation
from tsmnet.dsp.spectra.stft import hann, synthesis_window
from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
)
from tsmnet.models.hybrid.stages.bands import BandLayout
from tsmnet.models.hybrid.stages.correction import (
    BIN_FLOOR,
    LEAST_HELD,
    MOST_DOWN,
    MOST_LIFT,
    MOST_STEP,
    MOST_UP,
)
from tsmnet.models.hybrid.stages.target import TINY


class Frames(NamedTuple):
    """Spectra are (batch, frames, real and imaginary, bins)."""

    own: Tensor
    held: Tensor
    short: Tensor | None  # for the gate
    source: Tensor
    floor: Tensor  # (batch, frames, 1): the power that counts as silence


class Matrices(NamedTuple):
    """Each takes values from one grain of the frequency axis to another."""

    bands_to_bins: Tensor
    bands_to_cells: Tensor
    cells_to_bins: Tensor
    bins_to_cells: Tensor  # sums, where the others interpolate


def corrected(frames: Frames, controls: Tensor, layout: BandLayout) -> Tensor:
    """`controls` is (batch, frames, controls, bands), from -1 to 1."""
    to, control, got = _matrices(layout, controls.device), controls.unbind(2), frames.own
    if frames.short is not None:
        share = (1 + control[SHORT_SHARE]) / 2 @ to.bands_to_bins
        got = got + (frames.short - got) * share[:, :, None]
    power, wanted = _power(got) + TINY, _power(frames.source)
    ratio = (wanted @ to.bins_to_cells + frames.floor) / (power @ to.bins_to_cells + frames.floor)
    move = (ratio.log() / 2).clamp(-MOST_UP, MOST_UP)
    move = move + MOST_LIFT * control[ENVELOPE_LIFT] @ to.bands_to_cells
    exponent = ((1 + control[ENVELOPE_STEP]) @ to.bands_to_cells * move) @ to.cells_to_bins
    size, least = power.sqrt(), BIN_FLOOR * wanted.sum(2, keepdim=True).sqrt() + TINY**0.5
    off = ((wanted.sqrt() + least).log() - (size + least).log()).clamp(MOST_DOWN, MOST_UP)
    up, down = (MOST_STEP / 2 * (1 + control[i]) @ to.bands_to_bins for i in (STEP_UP, STEP_DOWN))
    gain = (exponent + torch.where(off > 0, up, down) * off).clamp(max=MOST_UP).exp()
    kept = LEAST_HELD * _power(frames.held).sqrt()
    return got * gain.clamp(min=kept / size.clamp(min=kept))[:, :, None]


def analysed(audio: Tensor, layout: BandLayout) -> Tensor:
    """(batch, samples) -> the spectra at every hop from its first sample on."""
    frames = pad(audio, (layout.size // 2,) * 2).unfold(1, layout.size, layout.hop)
    spectra = torch.fft.rfft(frames * torch.from_numpy(hann(layout.size)).to(audio))
    return torch.view_as_real(spectra).transpose(2, 3).contiguous()


def synthesised(spectra: Tensor, layout: BandLayout, samples: int) -> Tensor:
    overlap = layout.framing.overlap
    frames = torch.fft.irfft(torch.complex(*spectra.unbind(2)))
    frames = frames * torch.from_numpy(synthesis_window(layout.size, overlap)).to(frames)
    parts = enumerate(frames.chunk(overlap, 2))
    audio = torch.stack([pad(part, (0, 0, i, overlap - 1 - i)) for i, part in parts]).sum(0)
    return audio.flatten(1)[:, layout.size // 2 :][:, :samples]


def _power(spectra: Tensor) -> Tensor:
    real, imag = spectra.unbind(2)
    return real * real + imag * imag


@cache
def _matrices(layout: BandLayout, device: torch.device) -> Matrices:
    grid = layout.grid
    sums = np.eye(len(grid.edges) - 1).repeat(np.diff(grid.edges), 0)
    spreads = map(_spread, (grid.bins_in_bands, grid.cells_in_bands, grid.bins_in_cells))
    return Matrices(
        *(torch.tensor(one, dtype=torch.float32, device=device) for one in (*spreads, sums))
    )


def _spread(points: Interpolation) -> np.ndarray:
    below = np.arange(len(points.firsts) - 1).repeat(np.diff(points.firsts))
    places = below + points.fractions[: len(below)]
    return np.asarray((1 - np.abs(places - np.arange(len(points.firsts))[:, None])).clip(0))
