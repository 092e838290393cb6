"""Restores the balance between channels, band by band.

The shared turns suit the strongest sound, so weaker ones, such as the room around a centred
voice, partly cancel. This pass finds the independent directions among the channels and gives
each its level back. Channels that are silent, equal or opposite stay so.
"""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.frames import Spectra, analyse, as_pairs, synthesise, tiles
from tsmnet.models.hybrid.bands import layout
from tsmnet.models.hybrid.config import Framing
from tsmnet.models.hybrid.renderings import Material

FRAMING = Framing(1024, 2)
SMOOTHING = 3  # frames on each side
CELLS_AT_A_TIME = 8
MOST_GAIN = 4.0


def steer(spectra: Spectra, wanted: Spectra, steps: Audio) -> None:
    """Moves each bin's mix of channels toward the source's, and keeps its size and phase."""
    _steer(as_pairs(spectra), as_pairs(wanted), steps.reshape(-1))


@compiled
def _steer(got: Audio, wanted: Audio, steps: Audio) -> None:
    count, one, tiny = len(steps), np.float32(1), np.float32(1e-30)
    sums = np.zeros((4, count), np.float32)
    for channel in range(len(got)):
        x, w = got[channel], wanted[channel]
        for i in range(count):
            sums[0, i] += w[2 * i] * x[2 * i] + w[2 * i + 1] * x[2 * i + 1]
            sums[1, i] += w[2 * i] * x[2 * i + 1] - w[2 * i + 1] * x[2 * i]
            sums[2, i] += x[2 * i] * x[2 * i] + x[2 * i + 1] * x[2 * i + 1]
            sums[3, i] += w[2 * i] * w[2 * i] + w[2 * i + 1] * w[2 * i + 1]
    for i in range(count):
        size, ideal = np.sqrt(sums[2, i] + tiny), np.sqrt(sums[3, i] + tiny)
        real, imag = sums[0, i] / (size * ideal), sums[1, i] / (size * ideal)
        likeness, step = np.sqrt(real * real + imag * imag + tiny), min(steps[i], np.float32(0.99))
        stay = one - step
        norm = np.sqrt(stay * stay + step * step + (stay + stay) * step * likeness)
        pull = step * size / (ideal * likeness * norm)
        sums[0, i], sums[1, i], sums[2, i] = real * pull, imag * pull, stay / norm
    for channel in range(len(got)):
        x, w = got[channel], wanted[channel]
        for i in range(count):
            real, imag, stay = sums[0, i], sums[1, i], sums[2, i]
            x[2 * i] = stay * x[2 * i] + real * w[2 * i] - imag * w[2 * i + 1]
            x[2 * i + 1] = stay * x[2 * i + 1] + real * w[2 * i + 1] + imag * w[2 * i]


def restore_image(audio: Audio, material: Material) -> Audio:
    bands = layout(FRAMING, material.sample_rate)
    taken = np.ascontiguousarray(material.centres[:: bands.hop // material.step])
    centres = np.arange(len(taken)) * bands.hop
    edges = np.unique(np.r_[bands.edges[::CELLS_AT_A_TIME], bands.edges[-1]])
    parts = list(tiles(len(taken), bands.size))
    spectra = [analyse(audio, centres[tile], bands.size) for tile in parts]
    got = np.concatenate([_covariances(spectrum, edges) for spectrum in spectra])
    wanted = [_covariances(analyse(material.source, taken[t], bands.size), edges) for t in parts]
    matrices = _corrections(_smoothed(np.concatenate(wanted)), _smoothed(got))
    output = np.zeros_like(audio)
    for tile, spectrum in zip(parts, spectra, strict=True):
        synthesise(
            _transformed(spectrum, matrices[tile], edges), centres[tile], output, FRAMING.overlap
        )
    return output


def _smoothed(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, [(SMOOTHING, SMOOTHING), (0, 0), (0, 0), (0, 0)])
    return sum(
        (padded[i : i + len(values)] for i in range(1, 2 * SMOOTHING + 1)), padded[: len(values)]
    )


def _corrections(wanted: np.ndarray, got: np.ndarray) -> Audio:
    """(frames, bands, channels, channels). The total level is the refiners' business, and stays."""
    axes = _principal_axes(wanted + got)
    ideal, actual = (((c @ axes) * axes).sum(-2).clip(0) for c in (wanted, got))
    totals = ideal.sum(-1, keepdims=True) + 1e-60, actual.sum(-1, keepdims=True) + 1e-60
    gains = np.sqrt((ideal / totals[0] + 1e-5) / (actual / totals[1] + 1e-5))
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
def _transformed(spectra: Spectra, matrices: Audio, edges: NDArray[np.uint32]) -> Spectra:
    channels, frames, _ = spectra.shape
    out = np.zeros(spectra.shape, np.complex64)
    for frame in range(frames):
        for one in range(channels):
            for other in range(channels):
                result, given = out[one, frame], spectra[other, frame]
                for band in range(len(edges) - 1):
                    gain = matrices[frame, band, one, other]
                    for i in range(edges[band], edges[band + 1]):
                        result[i] += complex(given[i].real * gain, given[i].imag * gain)
    return out
