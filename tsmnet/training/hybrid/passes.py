"""What a pass computes for mono audio, in plain torch, on any device and in batches.

This is the readable statement of the compiled loops in `tsmnet.models.hybrid.stages`. Spectra are
(batch, frames, real and imaginary, bins), and controls (batch, frames, controls, bands).
"""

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
from tsmnet.models.hybrid.stages import correction
from tsmnet.models.hybrid.stages.bands import BandLayout, bands_in_bands
from tsmnet.models.hybrid.stages.target import MOST_LOG_RATIO, TINY


class Aim(NamedTuple):
    """The source along the time map, in one pass's frames. It has no gradient."""

    power: Tensor  # (batch, frames, bins)
    band_power: Tensor  # (batch, frames, bands), with the floor
    floor: Tensor  # (batch, frames, 1): the power that counts as silence
    features: Tensor  # (batch, frames, source features, bands)


class Tables(NamedTuple):
    """The windows, and matrices from one grain of the frequency axis to another."""

    analysis: Tensor
    synthesis: Tensor
    bands_to_bins: Tensor
    bands_to_cells: Tensor
    cells_to_bins: Tensor
    bins_to_cells: Tensor  # sums, where those above interpolate
    bins_to_bands: Tensor  # means


def analysed(audio: Tensor, layout: BandLayout) -> Tensor:
    """(batch, samples) -> the spectra at every hop from its first sample on."""
    frames = pad(audio, (layout.size // 2,) * 2).unfold(1, layout.size, layout.hop)
    spectra = torch.fft.rfft(frames * tables(layout, audio.device).analysis)
    return torch.view_as_real(spectra).transpose(2, 3).contiguous()


def synthesised(spectra: Tensor, layout: BandLayout, samples: int) -> Tensor:
    overlap = layout.framing.overlap
    frames = torch.fft.irfft(torch.complex(*spectra.unbind(2)))
    parts = enumerate((frames * tables(layout, spectra.device).synthesis).chunk(overlap, 2))
    audio = torch.stack([pad(part, (0, 0, i, overlap - 1 - i)) for i, part in parts]).sum(0)
    return audio.flatten(1)[:, layout.size // 2 :][:, :samples]


def held_to(long: Tensor, held: Tensor, short: Tensor, aim: Aim) -> Tensor:
    """The short rendering, but the long one wherever a blend of the two would break a partial."""
    hit = (aim.power - correction.BEATING * power(held)).relu()
    more = correction.HELD_ROOM * power(held) + correction.HIT_ROOM * hit
    more = pad(more[..., correction.SUB_BASS_BINS :], (correction.SUB_BASS_BINS, 0))
    off = _with_neighbours(power(short - long))
    room = _with_neighbours(correction.REST_ROOM * power(long - held) + more)
    ratio = off / torch.maximum(room, off / correction.TOO_FAR + TINY)
    share = ((correction.TOO_FAR - ratio) / (correction.TOO_FAR - 1)).clamp(0, 1)
    return long + (short - long) * share[:, :, None]


def compared(
    own: Tensor, held: Tensor, short: Tensor | None, aim: Aim, layout: BandLayout
) -> dict[str, Tensor]:
    """The features that say how the audio so far, and the short rendering, miss the aim."""
    to_bands = tables(layout, own.device).bins_to_bands
    features, levels = dict[str, Tensor](), []
    for prefix, spectra in (("", own), ("short_", short)):
        if spectra is not None:
            bins = power(spectra)
            levels.append(level := bins @ to_bands + aim.floor)
            gain = (level.log() - aim.band_power.log()).clamp(-MOST_LOG_RATIO, MOST_LOG_RATIO)
            error = (bins.sqrt() - aim.power.sqrt()).square() @ to_bands / (level + aim.band_power)
            features |= {f"{prefix}gain": gain / 2, f"{prefix}error": (error + 1e-4).log() / 2 + 2}
    features["held"] = (power(held) @ to_bands / levels[0]).clamp(max=1)
    if short is not None:
        both = levels[0].sqrt() * levels[1].sqrt()
        features["agreement"] = (own * short).sum(2) @ to_bands / both
    return features


def looked_up(
    values: Tensor, theirs: BandLayout, ours: BandLayout, frames: int, *, is_causal: bool
) -> Tensor:
    """Another framing's values by band, at our frames and bands: the nearest, or the latest."""
    positions = ours.hop * torch.arange(frames, device=values.device)
    chosen = (positions + (0 if is_causal else theirs.hop // 2)) // theirs.hop
    bands = _bands_to_bands(theirs, ours, values.device)
    return values[:, chosen.clamp(max=values.shape[1] - 1)] @ bands


def corrected(
    own: Tensor, held: Tensor, short: Tensor | None, aim: Aim, controls: Tensor, layout: BandLayout
) -> Tensor:
    """Blends, and then moves each cell and each bin toward the aim. Controls go from -1 to 1."""
    to, control = tables(layout, own.device), controls.unbind(2)
    most_up = correction.MOST_UP
    if short is not None:
        share = (1 + control[SHORT_SHARE]) / 2 @ to.bands_to_bins
        own = own + (short - own) * share[:, :, None]
    got = power(own) + TINY

    ratio = (aim.power @ to.bins_to_cells + aim.floor) / (got @ to.bins_to_cells + aim.floor)
    move = (ratio.log() / 2).clamp(-most_up, most_up)
    move = move + correction.MOST_LIFT * control[ENVELOPE_LIFT] @ to.bands_to_cells
    by_cell = ((1 + control[ENVELOPE_STEP]) @ to.bands_to_cells * move) @ to.cells_to_bins

    size = got.sqrt()
    least = correction.BIN_FLOOR * aim.power.sum(2, keepdim=True).sqrt() + TINY**0.5
    off = (aim.power.sqrt() + least).log() - (size + least).log()
    up, down = ((1 + control[i]) @ to.bands_to_bins for i in (STEP_UP, STEP_DOWN))
    step = correction.MOST_STEP / 2 * torch.where(off > 0, up, down)
    by_bin = step * off.clamp(correction.MOST_DOWN, most_up)

    gain = (by_cell + by_bin).clamp(max=most_up).exp()
    kept = correction.LEAST_HELD * power(held).sqrt()
    return own * gain.clamp(min=kept / size.clamp(min=kept))[:, :, None]


def power(spectra: Tensor) -> Tensor:
    real, imag = spectra.unbind(2)
    return real * real + imag * imag


def _with_neighbours(values: Tensor) -> Tensor:
    padded = pad(values, (1, 1))
    return padded[..., :-2] + 2 * values + padded[..., 2:]


@cache
def tables(layout: BandLayout, device: torch.device) -> Tables:
    grid = layout.grid
    windows = hann(layout.size), synthesis_window(layout.size, layout.framing.overlap)
    spreads = [*map(_spread, (grid.bins_in_bands, grid.cells_in_bands, grid.bins_in_cells))]
    sums = np.eye(len(grid.edges) - 1).repeat(np.diff(grid.edges), 0)
    means = sums @ spreads[1].T * grid.band_weights[: layout.bands]
    arrays = (*windows, *spreads, sums, means)
    return Tables(*(torch.tensor(one, dtype=torch.float32, device=device) for one in arrays))


@cache
def _bands_to_bands(theirs: BandLayout, ours: BandLayout, device: torch.device) -> Tensor:
    return torch.tensor(_spread(bands_in_bands(ours, theirs)), dtype=torch.float32, device=device)


def _spread(points: Interpolation) -> np.ndarray:
    below = np.arange(len(points.firsts) - 1).repeat(np.diff(points.firsts))
    places = below + points.fractions[: len(below)]
    return np.asarray((1 - np.abs(places - np.arange(len(points.firsts))[:, None])).clip(0))
