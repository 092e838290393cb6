"""What the networks see: ratios of band levels, so neither gain nor panning changes a decision.

Training calls this same code; no gradient passes through it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.frames import Positions, Spectra, analyse, as_pairs, tiles
from tsmnet.models.hybrid.bands import Layout, Places, layout
from tsmnet.models.hybrid.config import Framing
from tsmnet.models.hybrid.renderings import ATTACK_MARK, Material

TINY = np.float32(1e-30)
FLOOR = np.float32(1e-7)  # of the local power: what lies further below counts as silence


@dataclass(frozen=True)
class Plane:
    """Values by (frames, bands) that other windows can look up."""

    values: Audio
    layout: Layout

    def seen_from(self, other: Layout, frames: int) -> Audio:
        if other is self.layout:
            return self.values
        bands = len(self.layout.height)
        values = Places.at(other.height / self.layout.height[1], bands).interpolate(self.values)
        nearest = (np.arange(frames) * other.hop + self.layout.hop // 2) // self.layout.hop
        return values[np.minimum(nearest, len(values) - 1)]


@dataclass(frozen=True)
class Target:
    """The source's magnitudes along the time map: what the output's should be."""

    layout: Layout
    centres: Positions  # of the frames, in the output
    magnitudes: Audio  # (frames, bins), over all channels
    spectra: list[Spectra]  # by tile, and only for several channels
    cell_power: Audio
    power: Audio  # (frames, bands), with the floor added
    floor: Audio
    features: dict[str, Audio]

    def cell_sums(self, magnitudes: Audio) -> Audio:
        """(2, frames, cells): a candidate's power, and that of its error."""
        return _compare(self.magnitudes, magnitudes, self.layout.edges)

    def compare(self, magnitudes: Audio) -> tuple[Audio, list[Audio]]:
        """A candidate's power by cell, and two features: how loud it is and how far off."""
        cell_power, cell_error = self.cell_sums(magnitudes)
        power = self.layout.band_means(cell_power) + self.floor
        error: np.ndarray = self.layout.band_means(cell_error) / (power + self.power)
        return cell_power, [
            np.log(power / self.power).clip(-8, 8) / 2,
            np.log(error + np.float32(1e-4)) / 2 + 2,
        ]


class Evidence:
    def __init__(self, material: Material, survey: Framing) -> None:
        self.material, self._survey = material, survey
        self._targets: dict[Framing, Target] = {}

    def target(self, framing: Framing) -> Target:
        if framing not in self._targets:
            bands = layout(framing, self.material.sample_rate)
            self._targets[framing] = _target(self.material, bands)
        return self._targets[framing]

    def features(self, target: Target, *others: Audio) -> Audio:
        """(features, frames, bands): the target's, the survey's, then `others`."""
        survey, frames = self.target(self._survey), len(target.centres)
        planes = [Plane(survey.features[name], survey.layout) for name in ("flatness", "flux")]
        surveyed = [plane.seen_from(target.layout, frames) for plane in planes]
        columns = [*target.features.values(), *surveyed, *others]
        features = np.empty((len(columns), *target.power.shape), np.float32)
        for index, column in enumerate(columns):
            features[index] = column
        return features


def _target(material: Material, bands: Layout) -> Target:
    every = bands.hop // material.step
    taken = np.ascontiguousarray(material.centres[::every])
    magnitudes = np.empty((len(taken), bands.size // 2 + 1), np.float32)
    kept = []
    for tile in tiles(len(taken), bands.size):
        spectra = analyse(material.source, taken[tile], bands.size)
        total_magnitudes(spectra, magnitudes[tile])
        if len(spectra) > 1:
            kept.append(spectra)
    cells = _describe(magnitudes, bands.edges)
    power, level, change = map(bands.band_means, cells)
    total = power.mean(1, keepdims=True)
    local = _smooth(total, min(8, max(1, 512 // bands.framing.hop))) + TINY
    floor = FLOOR * local + TINY
    power, total = power + floor, total + floor
    octaves = np.log2(material.speeds[::every, None])
    attacks = material.fits == ATTACK_MARK
    features = {
        "level": np.log(power / local) / 6 + 0.5,
        "prominence": np.log(
            power / _smooth(power, min(4, max(1, 1024 // bands.framing.hop)))
        ).clip(-8)
        / 2,
        "flatness": np.log(level * level / power + 0.01) + 1,
        "flux": 2 * change / (_smooth(level, 1) + np.sqrt(floor)) - 0.5,
        "rise": np.diff(np.log(total), axis=0, prepend=np.log(total[:1])).clip(-3, 3),
        "height": 2 * np.minimum(bands.height, 1) - 1,
        "speed": octaves,
        "strain": np.sqrt(np.abs(octaves)) - 0.5,
        "fit": 4 * np.where(attacks, 0, material.fits)[::every, None].clip(0.5, 1) - 3,
        "attack": 2 * np.sqrt(_share_of_frame(attacks, every, bands.framing.overlap))[:, None],
    }
    centres = np.arange(len(taken)) * bands.hop
    return Target(bands, centres, magnitudes, kept, cells[0], power, floor, features)


def _share_of_frame(flags: np.ndarray, hop: int, overlap: int) -> Audio:
    counts, half = np.r_[0, flags.cumsum()], hop * overlap // 2
    centres = np.arange(0, len(flags), hop)
    inside = counts[(centres + half).clip(max=len(flags))] - counts[(centres - half).clip(0)]
    return (inside / (2 * half)).astype(np.float32)


@compiled
def _smooth(values: Audio, reach: int) -> Audio:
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


def total_magnitudes(spectra: Spectra, out: Audio) -> None:
    """(channels, frames, bins) -> (frames, bins), by power."""
    _total_magnitudes(as_pairs(spectra), out.reshape(-1))


@compiled
def _total_magnitudes(pairs: Audio, out: Audio) -> None:
    for channel in range(len(pairs)):
        row, is_first, is_last = pairs[channel], channel == 0, channel == len(pairs) - 1
        for i in range(len(out)):
            power = row[2 * i] * row[2 * i] + row[2 * i + 1] * row[2 * i + 1]
            power = power if is_first else power + out[i]
            out[i] = math.sqrt(power) if is_last else power


@compiled
def _describe(magnitudes: Audio, edges: NDArray[np.uint32]) -> Audio:
    """(3, frames, cells): sums of power, of magnitude and of its change since the last frame."""
    sums = np.empty((3, len(magnitudes), len(edges) - 1), np.float32)
    for frame in range(len(magnitudes)):
        now, before = magnitudes[frame], magnitudes[max(0, frame - 1)]
        for cell in range(len(edges) - 1):
            power = level = change = np.float32(0)
            for b in range(edges[cell], edges[cell + 1]):
                power += now[b] * now[b]
                level += now[b]
                change += abs(now[b] - before[b])
            sums[0, frame, cell], sums[1, frame, cell], sums[2, frame, cell] = power, level, change
    return sums


@compiled
def _compare(wanted: Audio, got: Audio, edges: NDArray[np.uint32]) -> Audio:
    sums = np.empty((2, len(got), len(edges) - 1), np.float32)
    for frame in range(len(got)):
        ideal, actual = wanted[frame], got[frame]
        for cell in range(len(edges) - 1):
            power = error = np.float32(0)
            for b in range(edges[cell], edges[cell + 1]):
                power += actual[b] * actual[b]
                error += (actual[b] - ideal[b]) * (actual[b] - ideal[b])
            sums[0, frame, cell], sums[1, frame, cell] = power, error
    return sums
