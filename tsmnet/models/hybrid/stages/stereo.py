"""Restores the balance between channels, band by band.

The shared phase rotations suit the strongest sound, so weaker ones, such as the room around a
centred voice, partly cancel. This pass finds the independent directions among the channels and
gives each its level back. Channels that are silent, equal or opposite stay so.
"""

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import AudioTrack, Track
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.functions import against, load_pair
from tsmnet.dsp.kernels.lanes import LANES, aligned, padded, zeros
from tsmnet.dsp.kernels.rows import SLACK, sum_between
from tsmnet.dsp.kernels.simd import load, repeat, store
from tsmnet.dsp.spectra.fft import Planes, analyse, planes_shape
from tsmnet.dsp.spectra.overlap import OverlapAdd
from tsmnet.dsp.spectra.stft import hann, synthesis_window
from tsmnet.models.hybrid.config import Framing
from tsmnet.models.hybrid.stages.bands import layout
from tsmnet.models.hybrid.stages.marks import PLACE
from tsmnet.models.hybrid.stages.renderings import Rendered

FRAMING = Framing(1024, 2)
SMOOTHING = 3  # frames on each side
CELLS_AT_A_TIME = 8  # in one of this pass's bands
MOST_GAIN = 4.0  # for one direction, either way
WEAKEST_SHARE = 1e-5  # of a band's power; a weaker direction is left alone


class StereoPass:
    def __init__(self, audio: AudioTrack, rendered: Rendered) -> None:
        bands = layout(FRAMING, rendered.sample_rate)
        channels = len(audio.held[0])
        self._audio = audio
        self._rendered = rendered
        self._edges = np.unique(np.r_[bands.grid.edges[::CELLS_AT_A_TIME], bands.grid.edges[-1]])
        self._spectra = Track(*planes_shape(channels, bands.size), is_zeroed=False)
        # The source's and the audio's, with silent frames before the first.
        shape = (2, len(self._edges) - 1, channels, channels)
        self._covariances = Track(*shape, dtype=np.float64, start=-SMOOTHING)
        self._done = 0
        self._work = zeros(2, padded(bands.size // 2 + 1) + SLACK)
        self.output = OverlapAdd(channels, bands.size, bands.hop)

    def advance(self) -> None:
        size, hop = self.output.size, self.output.hop
        is_end, length = self._audio.is_closed, self._audio.stop
        known = (length - (0 if is_end else size // 2)) // hop + 1
        if known > self._spectra.stop:
            self._measure(self._spectra.stop, known)
        if (stop := known - (0 if is_end else SMOOTHING)) > self._done:
            self._correct(self._done, stop)
            self._done = stop
        if is_end:
            self.output.close(length)

    def release(self, position: int) -> None:
        self.output.release(position)

    def _measure(self, first: int, stop: int) -> None:
        window, hop = hann(self.output.size), self.output.hop
        every = hop // self._rendered.step
        places = self._rendered.marks.between(first * every, stop * every)[::every, PLACE]
        wanted = analyse(self._rendered.source.excerpt(), places.astype(np.int64), window)
        got = self._spectra.opened(first, stop)
        analyse(self._audio.excerpt(), np.arange(first, stop) * hop, window, got)
        covariances = self._covariances.opened(first, stop)
        for index, spectra in enumerate((wanted, got)):
            _set_covariances(spectra, self._edges, self._work, covariances, index)
        self._spectra.stop = self._covariances.stop = stop

    def _correct(self, first: int, stop: int) -> None:
        around = self._covariances.opened(first - SMOOTHING, stop + SMOOTHING)
        sums = around[: stop - first].copy()
        for later in range(1, 2 * SMOOTHING + 1):
            sums += around[later : later + stop - first]
        matrices = _corrections(sums[:, 0], sums[:, 1])
        spectra = aligned((stop - first, *self._spectra.held[0].shape[1:]))
        _transform(self._spectra.between(first, stop), matrices, self._edges, self._work, spectra)
        window = synthesis_window(self.output.size, FRAMING.overlap)
        self.output.add(self.output.due(stop * self.output.hop), spectra, window)
        self._spectra.release(stop)
        self._covariances.release(stop - SMOOTHING)


def _corrections(wanted: np.ndarray, got: np.ndarray) -> Floats:
    """(frames, bands, channels, channels). The total level is the refiners' business, and stays."""
    if wanted.shape[-1] == 2:
        return _stereo_corrections(wanted, got)
    axes = np.linalg.eigh(wanted + got)[1]
    gains = _gains(*(np.moveaxis(((c @ axes) * axes).sum(-2), -1, 0) for c in (wanted, got)))
    return ((axes * np.moveaxis(gains, 0, -1)[..., None, :]) @ axes.swapaxes(-1, -2)).astype("f4")


def _stereo_corrections(wanted: np.ndarray, got: np.ndarray) -> Floats:
    """In closed form, which is many times as fast. The angle is twice that of the first axis."""
    left, both, right = (
        np.array([wanted[..., i, j], got[..., i, j]]) for i, j in ((0, 0), (0, 1), (1, 1))
    )
    whole, tilt, both = left + right, left - right, 2 * both
    angle = np.arctan2(both[0] + both[1], tilt[0] + tilt[1])
    cosine, sine = np.cos(angle), np.sin(angle)
    lead = tilt * cosine + both * sine  # of the first axis over the second, in power
    first, second = _gains(*np.stack([whole + lead, whole - lead], 1))
    mean, half = (first + second) / 2, (first - second) / 2
    entries = mean + half * cosine, half * sine, half * sine, mean - half * cosine
    return np.stack(entries, -1).astype(np.float32).reshape(wanted.shape)


def _gains(ideal: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """From the powers along the principal axes, which come first in the arrays."""
    ideal, actual = np.maximum(ideal, 0), np.maximum(actual, 0)
    ideal, actual = (power / (power.sum(0) + 1e-60) + WEAKEST_SHARE for power in (ideal, actual))
    return np.sqrt(ideal / actual).clip(1 / MOST_GAIN, MOST_GAIN)


@compiled
def _set_covariances(
    spectra: Planes, edges: NDArray[np.int64], work: Floats, out: np.ndarray, which: int
) -> None:
    """out[frame, which, band, i, j] = the sum of Re(X[i] conj(X[j])) over the band's bins"""
    frames, channels, _, width = spectra.shape
    for frame in range(frames):
        for one in range(channels):
            for other in range(one + 1):
                a, b = spectra[frame, one], spectra[frame, other]
                for at in range(0, width, LANES):
                    store(work, at, against(load_pair(a, at, width), load_pair(b, at, width))[0])
                sum_between(work[0], edges, work[1])
                for band in range(len(edges) - 1):
                    out[frame, which, band, one, other] = work[1, band]
                    out[frame, which, band, other, one] = work[1, band]


@compiled
def _transform(
    spectra: Planes, matrices: Floats, edges: NDArray[np.int64], gains: Floats, out: Planes
) -> None:
    """out[i] = sum(matrix[i, j] * X[j]) over the channels j, with one matrix for each band"""
    frames, channels, _, width = spectra.shape
    for frame in range(frames):
        for one in range(channels):
            for other in range(channels):
                result, given = out[frame, one], spectra[frame, other]
                for band in range(len(edges) - 1):
                    for at in range(edges[band], edges[band + 1], LANES):
                        store(gains, at, matrices[frame, band, one, other])
                for b in range(0, width, LANES):
                    for at in (b, width + b):
                        so_far = load(result, at) if other else repeat(0)
                        store(result, at, so_far + load(given, at) * load(gains, b))
