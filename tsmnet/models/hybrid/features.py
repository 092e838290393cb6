"""What the networks see: ratios of band levels, so neither gain nor panning changes a decision.

Training calls this same code; no gradient passes through it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stft import Positions, Spectra, as_pairs, stft_frames, tiles
from tsmnet.models.hybrid.bands import BandLayout, Interpolation, layout
from tsmnet.models.hybrid.config import GATE_FEATURES, REFINER_FEATURES, TRAINED_OCTAVES, Framing
from tsmnet.models.hybrid.renderings import ATTACK_MARK, RenderedBlock

TINY = np.float32(1e-30)
FLOOR = np.float32(1e-7)  # of the local power: what lies further below counts as silence
MOST_LOG_RATIO = 8  # about 35 dB; further apart, two levels are simply unrelated
# Samples at 22,050 Hz, to either side:
LOCAL_REACH = 512  # over which the local power is taken
PROMINENCE_REACH = 1024  # from which a band may stand out


@dataclass(frozen=True)
class BandMap:
    """Values by (frames, bands) that other windows can look up."""

    values: Floats
    layout: BandLayout

    def seen_from(self, other: BandLayout, frames: int) -> Floats:
        if other is self.layout:
            return self.values
        bands = len(self.layout.height)
        values = Interpolation.at(other.height / self.layout.height[1], bands).interpolate(
            self.values
        )
        nearest = (np.arange(frames) * other.hop + self.layout.hop // 2) // self.layout.hop
        return values[np.minimum(nearest, len(values) - 1)]


class Comparison(NamedTuple):
    """A candidate for the output, beside the source's magnitudes."""

    cell_power: Floats  # (frames, cells)
    gain: Floats  # (frames, bands): how much louder it is
    error: Floats  # (frames, bands): how far off it is, bin by bin


@dataclass(frozen=True)
class Target:
    """The source's magnitudes along the time map: what the output's should be."""

    layout: BandLayout
    centres: Positions  # of the frames, in the output
    magnitudes: Floats  # (frames, bins), over all channels
    spectra: list[Spectra]  # by tile, and only for several channels
    cell_power: Floats
    power: Floats  # (frames, bands), with the floor added
    floor: Floats
    features: dict[str, Floats]

    def cell_sums(self, magnitudes: Floats) -> tuple[Floats, Floats]:
        """(frames, cells) each: a candidate's power, and that of its error."""
        return _compare(self.magnitudes, magnitudes, self.layout.edges)

    def compare(self, magnitudes: Floats) -> Comparison:
        cell_power, cell_error = self.cell_sums(magnitudes)
        power = self.layout.band_means(cell_power) + self.floor
        error: np.ndarray = self.layout.band_means(cell_error) / (power + self.power)
        return Comparison(
            cell_power,
            gain=np.log(power / self.power).clip(-MOST_LOG_RATIO, MOST_LOG_RATIO) / 2,
            error=np.log(error + np.float32(1e-4)) / 2 + 2,
        )


class FeatureExtractor:
    def __init__(self, rendered: RenderedBlock, survey: Framing) -> None:
        self.rendered = rendered
        self._survey = survey
        self._targets: dict[Framing, Target] = {}

    def target(self, framing: Framing) -> Target:
        if framing not in self._targets:
            bands = layout(framing, self.rendered.sample_rate)
            self._targets[framing] = _target(self.rendered, bands)
        return self._targets[framing]

    def gate_features(self, target: Target, long: Comparison, short: Comparison) -> Floats:
        """(features, frames, bands)"""
        own = {
            "long_gain": long.gain,
            "long_error": long.error,
            "short_gain": short.gain,
            "short_error": short.error,
        }
        return self._stack(GATE_FEATURES, target, own)

    def refiner_features(self, target: Target, output: Comparison, short_share: BandMap) -> Floats:
        """(features, frames, bands)"""
        share = short_share.seen_from(target.layout, len(target.centres))
        own = {"gain": output.gain, "error": output.error, "short_share": 2 * share - 1}
        return self._stack(REFINER_FEATURES, target, own)

    def _stack(self, order: tuple[str, ...], target: Target, own: dict[str, Floats]) -> Floats:
        survey = self.target(self._survey)
        named = target.features | own
        for name in ("flatness", "flux"):
            surveyed = BandMap(survey.features[name], survey.layout)
            named[f"survey_{name}"] = surveyed.seen_from(target.layout, len(target.centres))
        features = np.empty((len(order), *target.power.shape), np.float32)
        for index, name in enumerate(order):
            features[index] = named[name]
        return features


def _target(rendered: RenderedBlock, bands: BandLayout) -> Target:
    every = bands.hop // rendered.step
    taken = np.ascontiguousarray(rendered.centres[::every])
    magnitudes = np.empty((len(taken), bands.size // 2 + 1), np.float32)
    kept = []
    for tile in tiles(len(taken), bands.size):
        spectra = stft_frames(rendered.source, taken[tile], bands.size)
        total_magnitudes(spectra, magnitudes[tile])
        if len(spectra) > 1:
            kept.append(spectra)
    cell_power, cell_level, cell_change = _describe(magnitudes, bands.edges)
    power, level, change = map(bands.band_means, (cell_power, cell_level, cell_change))
    total = power.mean(1, keepdims=True)
    local = _smooth(total, min(8, max(1, LOCAL_REACH // bands.framing.hop))) + TINY
    floor = FLOOR * local + TINY
    power = power + floor
    total = total + floor
    octaves = np.log2(rendered.speeds[::every, None]).clip(-TRAINED_OCTAVES, TRAINED_OCTAVES)
    attacks = rendered.fits == ATTACK_MARK
    # The scales and offsets bring each feature to about -1 to 1. The weights were trained on them.
    features = {
        "level": np.log(power / local) / 6 + 0.5,
        "prominence": np.log(
            power / _smooth(power, min(4, max(1, PROMINENCE_REACH // bands.framing.hop)))
        ).clip(-MOST_LOG_RATIO)
        / 2,
        "flatness": np.log(level * level / power + 0.01) + 1,
        "flux": 2 * change / (_smooth(level, 1) + np.sqrt(floor)) - 0.5,
        "rise": np.diff(np.log(total), axis=0, prepend=np.log(total[:1])).clip(-3, 3),
        "height": 2 * np.minimum(bands.height, 1) - 1,
        "speed": octaves,
        "strain": np.sqrt(np.abs(octaves)) - 0.5,
        "fit": 4 * np.where(attacks, 0, rendered.fits)[::every, None].clip(0.5, 1) - 3,
        "attack": 2 * np.sqrt(_share_of_frame(attacks, every, bands.framing.overlap))[:, None],
    }
    centres = np.arange(len(taken)) * bands.hop
    return Target(bands, centres, magnitudes, kept, cell_power, power, floor, features)


def _share_of_frame(flags: np.ndarray, hop: int, overlap: int) -> Floats:
    counts = np.r_[0, flags.cumsum()]
    half = hop * overlap // 2
    centres = np.arange(0, len(flags), hop)
    inside = counts[(centres + half).clip(max=len(flags))] - counts[(centres - half).clip(0)]
    return (inside / (2 * half)).astype(np.float32)


@compiled
def _smooth(values: Floats, reach: int) -> Floats:
    """Summed afresh for each frame: a running sum would carry a loud frame's rounding on."""
    frames, bands = values.shape
    out = np.zeros((frames, bands), np.float32)
    for frame in range(frames):
        low, high = max(0, frame - reach), min(frames, frame + reach + 1)
        weight = np.float32(1 / (high - low))
        for other in range(low, high):
            for band in range(bands):
                out[frame, band] += weight * values[other, band]
    return out


def total_magnitudes(spectra: Spectra, out: Floats) -> None:
    """(channels, frames, bins) -> (frames, bins), by power."""
    _total_magnitudes(as_pairs(spectra), out.reshape(-1))


@compiled
def _total_magnitudes(pairs: Floats, out: Floats) -> None:
    for channel in range(len(pairs)):
        row = pairs[channel]
        is_first = channel == 0
        is_last = channel == len(pairs) - 1
        for i in range(len(out)):
            power = row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            power = power if is_first else power + out[i]
            out[i] = math.sqrt(power) if is_last else power


@compiled
def _describe(magnitudes: Floats, edges: NDArray[np.uint32]) -> tuple[Floats, Floats, Floats]:
    """(frames, cells) each: sums of power, of magnitude and of its change since the last frame."""
    shape = (len(magnitudes), len(edges) - 1)
    powers = np.empty(shape, np.float32)
    levels = np.empty(shape, np.float32)
    changes = np.empty(shape, np.float32)
    for frame in range(len(magnitudes)):
        now, before = magnitudes[frame], magnitudes[max(0, frame - 1)]
        for cell in range(len(edges) - 1):
            power = level = change = np.float32(0)
            for b in range(edges[cell], edges[cell + 1]):
                power += now[b] * now[b]
                level += now[b]
                change += abs(now[b] - before[b])
            powers[frame, cell] = power
            levels[frame, cell] = level
            changes[frame, cell] = change
    return powers, levels, changes


@compiled
def _compare(wanted: Floats, got: Floats, edges: NDArray[np.uint32]) -> tuple[Floats, Floats]:
    powers = np.empty((len(got), len(edges) - 1), np.float32)
    errors = np.empty_like(powers)
    for frame in range(len(got)):
        ideal, actual = wanted[frame], got[frame]
        for cell in range(len(edges) - 1):
            power = error = np.float32(0)
            for b in range(edges[cell], edges[cell + 1]):
                power += actual[b] * actual[b]
                error += (actual[b] - ideal[b]) * (actual[b] - ideal[b])
            powers[frame, cell] = power
            errors[frame, cell] = error
    return powers, errors
