"""Restores the balance between channels, band by band.

The shared phase rotations suit the strongest sound, so weaker ones, such as the room around a
centred voice, partly cancel. This pass finds the independent directions among the channels and
gives each its level back. Channels that are silent, equal or opposite stay so.
"""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stft import Spectra, add_istft_frames, as_pairs, stft_frames, tiles
from tsmnet.models.hybrid.bands import layout
from tsmnet.models.hybrid.config import Framing
from tsmnet.models.hybrid.renderings import RenderedBlock

FRAMING = Framing(1024, 2)
SMOOTHING = 3  # frames on each side
CELLS_AT_A_TIME = 8  # in one of this pass's bands
MOST_GAIN = 4.0  # for one direction, either way
WEAKEST_SHARE = 1e-5  # of a band's power; a weaker direction is left alone
MOST_STEER = 0.99  # a whole step would be undefined where the two mixes have nothing in common

REAL, IMAG, GOT_POWER, WANTED_POWER = range(4)  # rows of `_steer`'s sums over the channels
STAY = GOT_POWER  # the row is used again, for how much of the old mix is kept


def steer(spectra: Spectra, wanted: Spectra, steps: Floats) -> None:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase."""
    _steer(as_pairs(spectra), as_pairs(wanted), steps.reshape(-1))


@compiled
def _steer(got: Floats, wanted: Floats, steps: Floats) -> None:
    count = len(steps)
    one = np.float32(1)
    tiny = np.float32(1e-30)
    sums = np.zeros((4, count), np.float32)
    for channel in range(len(got)):
        x, w = got[channel], wanted[channel]
        for i in range(count):
            sums[REAL, i] += w[2 * i] * x[2 * i] + w[2 * i + 1] * x[2 * i + 1]
            sums[IMAG, i] += w[2 * i] * x[2 * i + 1] - w[2 * i + 1] * x[2 * i]
            sums[GOT_POWER, i] += x[2 * i] * x[2 * i] + x[2 * i + 1] * x[2 * i + 1]
            sums[WANTED_POWER, i] += w[2 * i] * w[2 * i] + w[2 * i + 1] * w[2 * i + 1]
    for i in range(count):
        size = np.sqrt(sums[GOT_POWER, i] + tiny)
        ideal = np.sqrt(sums[WANTED_POWER, i] + tiny)
        real, imag = sums[REAL, i] / (size * ideal), sums[IMAG, i] / (size * ideal)
        likeness = np.sqrt(real * real + imag * imag + tiny)
        step = min(steps[i], np.float32(MOST_STEER))
        stay = one - step
        norm = np.sqrt(stay * stay + step * step + (stay + stay) * step * likeness)
        pull = step * size / (ideal * likeness * norm)
        sums[REAL, i], sums[IMAG, i], sums[STAY, i] = real * pull, imag * pull, stay / norm
    for channel in range(len(got)):
        x, w = got[channel], wanted[channel]
        for i in range(count):
            real, imag, stay = sums[REAL, i], sums[IMAG, i], sums[STAY, i]
            x[2 * i] = stay * x[2 * i] + real * w[2 * i] - imag * w[2 * i + 1]
            x[2 * i + 1] = stay * x[2 * i + 1] + real * w[2 * i + 1] + imag * w[2 * i]


def restore_stereo_image(audio: Audio, rendered: RenderedBlock) -> Audio:
    bands = layout(FRAMING, rendered.sample_rate)
    centres = np.arange(0, len(rendered.centres) * rendered.step, bands.hop)
    parts = list(tiles(len(centres), bands.size))
    spectra = [stft_frames(audio, centres[tile], bands.size) for tile in parts]
    matrices, edges = mixing_matrices(spectra, rendered)
    output = np.zeros_like(audio)
    for tile, spectrum in zip(parts, spectra, strict=True):
        mixed = _transformed(spectrum, matrices[tile], edges)
        add_istft_frames(mixed, centres[tile], output, FRAMING.overlap)
    return output


def mixing_matrices(
    spectra: list[Spectra], rendered: RenderedBlock
) -> tuple[Floats, NDArray[np.uint32]]:
    """(frames, bands, channels, channels) for the output's tiles, and the bands' edges in bins."""
    bands = layout(FRAMING, rendered.sample_rate)
    taken = np.ascontiguousarray(rendered.centres[:: bands.hop // rendered.step])
    edges = np.unique(np.r_[bands.edges[::CELLS_AT_A_TIME], bands.edges[-1]])
    got = [_covariances(spectrum, edges) for spectrum in spectra]
    wanted = [
        _covariances(stft_frames(rendered.source, taken[tile], bands.size), edges)
        for tile in tiles(len(taken), bands.size)
    ]
    return _corrections(_smoothed(np.concatenate(wanted)), _smoothed(np.concatenate(got))), edges


def _smoothed(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, [(SMOOTHING, SMOOTHING), (0, 0), (0, 0), (0, 0)])
    return sum(
        (padded[i : i + len(values)] for i in range(1, 2 * SMOOTHING + 1)), padded[: len(values)]
    )


def _corrections(wanted: np.ndarray, got: np.ndarray) -> Floats:
    """(frames, bands, channels, channels). The total level is the refiners' business, and stays."""
    axes = _principal_axes(wanted + got)
    ideal, actual = (((c @ axes) * axes).sum(-2).clip(0) for c in (wanted, got))
    ideal, actual = (power / (power.sum(-1, keepdims=True) + 1e-60) for power in (ideal, actual))
    gains = np.sqrt((ideal + WEAKEST_SHARE) / (actual + WEAKEST_SHARE))
    gains = gains.clip(1 / MOST_GAIN, MOST_GAIN)
    return ((axes * gains[..., None, :]) @ axes.swapaxes(-1, -2)).astype(np.float32)


def _principal_axes(covariances: np.ndarray) -> np.ndarray:
    if covariances.shape[-1] != 2:
        return np.linalg.eigh(covariances)[1]
    # For stereo, a rotation in closed form is ten times as fast.
    angle = (
        np.arctan2(2 * covariances[..., 0, 1], covariances[..., 0, 0] - covariances[..., 1, 1]) / 2
    )
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([cosine, -sine, sine, cosine], -1).reshape(covariances.shape)


@compiled
def _covariances(spectra: Spectra, edges: NDArray[np.uint32]) -> np.ndarray:
    channels, frames, _ = spectra.shape
    out = np.empty((frames, len(edges) - 1, channels, channels))
    for frame in range(frames):
        for one in range(channels):
            for other in range(one + 1):
                a, b = spectra[one, frame], spectra[other, frame]
                for band in range(len(edges) - 1):
                    total = np.float32(0)
                    for i in range(edges[band], edges[band + 1]):
                        total += a[i].real * b[i].real + a[i].imag * b[i].imag
                    out[frame, band, one, other] = out[frame, band, other, one] = total
    return out


@compiled
def _transformed(spectra: Spectra, matrices: Floats, edges: NDArray[np.uint32]) -> Spectra:
    channels, frames, _ = spectra.shape
    out = np.zeros(spectra.shape, np.complex64)
    for frame in range(frames):
        for one in range(channels):
            for other in range(channels):
                result = out[one, frame]
                given = spectra[other, frame]
                for band in range(len(edges) - 1):
                    gain = matrices[frame, band, one, other]
                    for i in range(edges[band], edges[band + 1]):
                        result[i] += complex(given[i].real * gain, given[i].imag * gain)
    return out
