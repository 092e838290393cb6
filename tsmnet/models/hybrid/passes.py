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

Network = Callable[[Audio], Audio]
BIN_FLOOR = 1e-4  # of a frame's whole magnitude
MOST_DOWN, MOST_UP = -6.0, 2.0  # natural logarithms of a gain
MOST_STEP, MOST_LIFT = 2.5, 0.5


def blend(evidence: Evidence, framing: Framing, network: Network) -> tuple[Audio, Plane]:
    """The two renderings as one, and the short one's share by frame and band."""
    target, material = evidence.target(framing), evidence.material
    (long, long_levels), (short, short_levels) = (
        _spectra(audio, target) for audio in (material.long, material.short)
    )
    seen = [*target.compare(long_levels)[1], *target.compare(short_levels)[1]]
    share = 0.5 + 0.5 * np.tanh(network(evidence.features(target, *seen))[0])
    audio = np.zeros_like(material.long)
    for tile, one, other in zip(_tiles(target), long, short, strict=True):
        shares = target.layout.bins_in_bands.interpolate(share[tile])
        _mix(as_pairs(one), as_pairs(other), shares.reshape(-1))
        synthesise(one, target.centres[tile], audio, framing.overlap)
    return audio, Plane(share, target.layout)


def refine(
    audio: Audio, evidence: Evidence, share: Plane, framing: Framing, network: Network
) -> Audio:
    """Moves each bin, and each cell as a whole, toward the source's level, by learned steps."""
    target = evidence.target(framing)
    spectra, magnitudes = _spectra(audio, target)
    cell_power, seen = target.compare(magnitudes)
    chosen = 2 * share.seen_from(target.layout, len(magnitudes)) - 1
    outputs = np.tanh(network(evidence.features(target, *seen, chosen)))
    up, down = MOST_STEP / 2 * (1 + outputs[:2])
    bands, output = target.layout, np.zeros_like(audio)
    step, lift = (bands.cells_in_bands.interpolate(values) for values in outputs[2:])
    off = np.log((target.cell_power + target.floor) / (cell_power + target.floor)) / 2
    envelope = (1 + step) * (off.clip(-MOST_UP, MOST_UP) + MOST_LIFT * lift)
    for tile, spectrum in zip(_tiles(target), spectra, strict=True):
        gains = _ratios(target.magnitudes[tile], magnitudes[tile])
        np.log(gains, out=gains)
        steps = (bands.bins_in_bands.interpolate(values[tile]) for values in (up, down))
        _exponents(gains, *steps, bands.bins_in_cells.interpolate(envelope[tile]))
        _scale(as_pairs(spectrum), np.exp(gains, out=gains).reshape(-1))
        synthesise(spectrum, target.centres[tile], output, framing.overlap)
    return output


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
