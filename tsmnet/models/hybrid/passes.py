"""The gate and the refiners on one block: the fast twin of `training.hybrid.module`.

Every change is one factor for a bin, shared by the channels, so a source stays where it is panned.
"""

from collections.abc import Callable

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.frames import Spectra, analyse, as_pairs, synthesise, tiles
from tsmnet.models.hybrid.config import Framing
from tsmnet.models.hybrid.evidence import TINY, Evidence, Plane, Target, total_magnitudes
from tsmnet.models.hybrid.image import steer

Network = Callable[[Audio], Audio]

BIN_FLOOR = 1e-4  # of a frame's whole magnitude
MOST_DOWN, MOST_UP = -6.0, 2.0  # natural logarithms of a gain
MOST_STEP, MOST_LIFT = 2.5, 0.5


def blend(evidence: Evidence, framing: Framing, network: Network) -> tuple[Audio, Plane]:
    """The two renderings as one, refined once already; and the short one's share of it."""
    target, material = evidence.target(framing), evidence.material
    (long, levels), (short, others) = (_spectra(x, target) for x in (material.long, material.short))
    seen = [*target.compare(levels)[1], *target.compare(others)[1]]
    outputs = np.tanh(network(evidence.features(target, *seen)))
    share = 0.5 + 0.5 * outputs[-1]
    for tile, one, other in zip(_tiles(target), long, short, strict=True):
        shares = target.layout.bins_in_bands.interpolate(share[tile])
        _mix(as_pairs(one), as_pairs(other), shares.reshape(-1))
        total_magnitudes(one, levels[tile])
    audio = np.zeros_like(material.long)
    _correct(long, levels, target.cell_sums(levels)[0], target, outputs, audio)
    return audio, Plane(share, target.layout)


def refine(
    audio: Audio, evidence: Evidence, share: Plane, framing: Framing, network: Network
) -> Audio:
    target, output = evidence.target(framing), np.zeros_like(audio)
    spectra, levels = _spectra(audio, target)
    cell_power, seen = target.compare(levels)
    chosen = 2 * share.seen_from(target.layout, len(levels)) - 1
    outputs = np.tanh(network(evidence.features(target, *seen, chosen)))
    _correct(spectra, levels, cell_power, target, outputs, output)
    return output


def _correct(
    spectra: list[Spectra],
    levels: Audio,
    cell_power: Audio,
    target: Target,
    outputs: Audio,
    audio: Audio,
) -> None:
    """Moves each bin, and each cell as a whole, toward the source's level; adds into `audio`."""
    bands, (up, down) = target.layout, MOST_STEP / 2 * (1 + outputs[:2])
    step, lift = (bands.cells_in_bands.interpolate(values) for values in outputs[2:4])
    off = np.log((target.cell_power + target.floor) / (cell_power + target.floor)) / 2
    envelope = (1 + step) * (off.clip(-MOST_UP, MOST_UP) + MOST_LIFT * lift)
    for index, (tile, spectrum) in enumerate(zip(_tiles(target), spectra, strict=True)):
        gains = _ratios(target.magnitudes[tile], levels[tile])
        np.log(gains, out=gains)
        ups, downs = (bands.bins_in_bands.interpolate(values[tile]) for values in (up, down))
        _exponents(gains, ups, downs, bands.bins_in_cells.interpolate(envelope[tile]))
        if target.spectra:
            steer(spectrum, target.spectra[index], (ups + downs) / 2)
        _scale(as_pairs(spectrum), np.exp(gains, out=gains).reshape(-1))
        synthesise(spectrum, target.centres[tile], audio, bands.framing.overlap)


def _tiles(target: Target) -> list[slice]:
    return list(tiles(len(target.centres), target.layout.size))


def _spectra(audio: Audio, target: Target) -> tuple[list[Spectra], Audio]:
    spectra, magnitudes = [], np.empty_like(target.magnitudes)
    for tile in _tiles(target):
        spectra.append(analyse(audio, target.centres[tile], target.layout.size))
        total_magnitudes(spectra[-1], magnitudes[tile])
    return spectra, magnitudes


@compiled
def _mix(long: Audio, short: Audio, share: Audio) -> None:
    for channel in range(len(long)):
        one, other = long[channel], short[channel]
        for i in range(len(share)):
            one[2 * i] += (other[2 * i] - one[2 * i]) * share[i]
            one[2 * i + 1] += (other[2 * i + 1] - one[2 * i + 1]) * share[i]


@compiled
def _ratios(wanted: Audio, got: Audio) -> Audio:
    ratios = np.empty(got.shape, np.float32)
    for frame in range(len(got)):
        ideal, actual, row, power = wanted[frame], got[frame], ratios[frame], np.float32(0)
        for b in range(len(row)):
            power += ideal[b] * ideal[b]
        floor = np.float32(BIN_FLOOR) * np.sqrt(power) + np.sqrt(TINY)
        for b in range(len(row)):
            row[b] = (ideal[b] + floor) / (actual[b] + floor)
    return ratios


@compiled
def _exponents(ratios: Audio, up: Audio, down: Audio, envelope: Audio) -> None:
    values, ups, downs, lifts = ratios.ravel(), up.ravel(), down.ravel(), envelope.ravel()
    zero, least, most = np.float32(0), np.float32(MOST_DOWN), np.float32(MOST_UP)
    for i in range(len(values)):
        above, below = min(max(values[i], zero), most), max(min(values[i], zero), least)
        values[i] = min(ups[i] * above + downs[i] * below + lifts[i], most)


@compiled
def _scale(pairs: Audio, gains: Audio) -> None:
    for channel in range(len(pairs)):
        row = pairs[channel]
        for i in range(len(gains)):
            row[2 * i] *= gains[i]
            row[2 * i + 1] *= gains[i]
