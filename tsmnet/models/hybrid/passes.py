"""The gate and the refiners on one block: the fast twin of `passes_torch`.

Every change is one factor for a bin, shared by the channels, so a source stays where it is panned.
"""

from collections.abc import Callable

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stft import Spectra, add_istft_frames, as_pairs, stft_frames, tiles
from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
    Framing,
)
from tsmnet.models.hybrid.features import TINY, BandMap, FeatureExtractor, Target, total_magnitudes
from tsmnet.models.hybrid.stereo import steer

Network = Callable[[Floats], Floats]

BIN_FLOOR = 1e-4  # of a frame's whole magnitude
MOST_DOWN, MOST_UP = -6.0, 2.0  # natural logarithms of a gain
MOST_STEP = 2.5  # 1 would reach the source's level, but overlapping frames undo part of a step
MOST_LIFT = 0.5  # the natural logarithm of a gain that a cell may get on top


def blend(extractor: FeatureExtractor, framing: Framing, network: Network) -> tuple[Audio, BandMap]:
    """The two renderings as one, refined once already; and the short one's share of it."""
    target = extractor.target(framing)
    rendered = extractor.rendered
    long, levels = _spectra(rendered.long, target)
    short, others = _spectra(rendered.short, target)
    features = extractor.gate_features(target, target.compare(levels), target.compare(others))
    outputs = np.tanh(network(features))
    share = 0.5 + 0.5 * outputs[SHORT_SHARE]
    for tile, one, other in zip(_tiles(target), long, short, strict=True):
        shares = target.layout.bins_in_bands.interpolate(share[tile])
        _mix(as_pairs(one), as_pairs(other), shares.reshape(-1))
        total_magnitudes(one, levels[tile])
    audio = np.zeros_like(rendered.long)
    cell_power, _ = target.cell_sums(levels)
    _correct(long, levels, cell_power, target, outputs, audio)
    return audio, BandMap(share, target.layout)


def refine(
    audio: Audio, extractor: FeatureExtractor, share: BandMap, framing: Framing, network: Network
) -> Audio:
    target = extractor.target(framing)
    output = np.zeros_like(audio)
    spectra, levels = _spectra(audio, target)
    comparison = target.compare(levels)
    outputs = np.tanh(network(extractor.refiner_features(target, comparison, share)))
    _correct(spectra, levels, comparison.cell_power, target, outputs, output)
    return output


def _correct(
    spectra: list[Spectra],
    levels: Floats,
    cell_power: Floats,
    target: Target,
    outputs: Floats,
    audio: Audio,
) -> None:
    """Moves each bin, and each cell as a whole, toward the source's level; adds into `audio`."""
    bands = target.layout
    up = MOST_STEP / 2 * (1 + outputs[STEP_UP])
    down = MOST_STEP / 2 * (1 + outputs[STEP_DOWN])
    step = bands.cells_in_bands.interpolate(outputs[ENVELOPE_STEP])
    lift = bands.cells_in_bands.interpolate(outputs[ENVELOPE_LIFT])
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
        add_istft_frames(spectrum, target.centres[tile], audio, bands.framing.overlap)


def _tiles(target: Target) -> list[slice]:
    return list(tiles(len(target.centres), target.layout.size))


def _spectra(audio: Audio, target: Target) -> tuple[list[Spectra], Floats]:
    spectra = []
    magnitudes = np.empty_like(target.magnitudes)
    for tile in _tiles(target):
        spectra.append(stft_frames(audio, target.centres[tile], target.layout.size))
        total_magnitudes(spectra[-1], magnitudes[tile])
    return spectra, magnitudes


@compiled
def _mix(long: Floats, short: Floats, share: Floats) -> None:
    for channel in range(len(long)):
        one, other = long[channel], short[channel]
        for i in range(len(share)):
            one[2 * i] += (other[2 * i] - one[2 * i]) * share[i]
            one[2 * i + 1] += (other[2 * i + 1] - one[2 * i + 1]) * share[i]


@compiled
def _ratios(wanted: Floats, got: Floats) -> Floats:
    ratios = np.empty(got.shape, np.float32)
    for frame in range(len(got)):
        ideal = wanted[frame]
        actual = got[frame]
        row = ratios[frame]
        power = np.float32(0)
        for b in range(len(row)):
            power += ideal[b] * ideal[b]
        floor = np.float32(BIN_FLOOR) * np.sqrt(power) + np.sqrt(TINY)
        for b in range(len(row)):
            row[b] = (ideal[b] + floor) / (actual[b] + floor)
    return ratios


@compiled
def _exponents(ratios: Floats, up: Floats, down: Floats, envelope: Floats) -> None:
    values, ups, downs, lifts = ratios.ravel(), up.ravel(), down.ravel(), envelope.ravel()
    zero, least, most = np.float32(0), np.float32(MOST_DOWN), np.float32(MOST_UP)
    for i in range(len(values)):
        above, below = min(max(values[i], zero), most), max(min(values[i], zero), least)
        values[i] = min(ups[i] * above + downs[i] * below + lifts[i], most)


@compiled
def _scale(pairs: Floats, gains: Floats) -> None:
    for channel in range(len(pairs)):
        row = pairs[channel]
        for i in range(len(gains)):
            row[2 * i] *= gains[i]
            row[2 * i + 1] *= gains[i]
