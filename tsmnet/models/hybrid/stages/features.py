"""What a network sees: the target's description, and how the audio compares with the target."""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Track
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.functions import clip, log
from tsmnet.dsp.kernels.lanes import LANES, padded, zeros
from tsmnet.dsp.kernels.rows import SLACK, Interpolation, inner, interpolate
from tsmnet.dsp.kernels.simd import load, minimum, sqrt, store
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.models.hybrid import config
from tsmnet.models.hybrid.stages.bands import BandLayout, Grid, bands_in_bands
from tsmnet.models.hybrid.stages.target import FLOOR_POWER, MOST_LOG_RATIO, POWER, band_means

# The rows of a frame's features. Each network takes those that its shape names.
FEATURES = (
    *config.SOURCE_FEATURES,
    *config.INPUT_FEATURES,
    *config.SHORT_FEATURES,
    *config.NARROWBAND_FEATURES,
    "short_share",
)
ROWS = len(FEATURES)
GAIN, HELD, SHORT_GAIN, AGREEMENT = map(FEATURES.index, ("gain", "held", "short_gain", "agreement"))
# What is averaged over each band. A refiner needs only the first three.
MEANS = ("power", "error", "held_power", "short_power", "short_error", "product")
HELD_POWER, SHORT_POWER, PRODUCT = map(MEANS.index, ("held_power", "short_power", "product"))


class Lookup:
    """Rows of another framing's track, as features of this one's frames."""

    def __init__(
        self,
        track: Track,
        rows: range,
        feature: str,
        *,
        theirs: BandLayout,
        ours: BandLayout,
        is_causal: bool,
    ) -> None:
        self._track = track
        self._rows = rows
        self._first_feature = FEATURES.index(feature)
        self._points = bands_in_bands(ours, theirs)
        self._work = zeros(len(ours.height) + SLACK)
        self._hop, self._their_hop = ours.hop, theirs.hop
        # Half a hop rounds to their nearest frame. A causal pass takes their latest.
        self._offset = 0 if is_causal else theirs.hop // 2

    def frames(self, most: int) -> int:
        """How many of our frames it can serve."""
        if self._track.is_closed:
            return most
        known = self._track.stop
        return min(most, -((self._offset - known * self._their_hop) // self._hop)) if known else 0

    def fill(self, features: Floats, first: int) -> None:
        known = self._track.stop
        table, start = self._track.held
        _look_up(
            table[: known - start],
            self._points,
            features,
            self._work,
            position=first * self._hop + self._offset - start * self._their_hop,
            hop=self._hop,
            their_hop=self._their_hop,
            first_row=self._rows.start,
            rows=len(self._rows),
            first_feature=self._first_feature,
        )


@compiled
def _look_up(
    table: Floats,
    points: Interpolation,
    features: Floats,
    values: Floats,
    position: int,
    hop: int,
    their_hop: int,
    first_row: int,
    rows: int,
    first_feature: int,
) -> None:
    """features[frame] = table[(position + frame * hop) // their_hop], interpolated to our bands"""
    for frame in range(len(features)):
        theirs = min((position + frame * hop) // their_hop, len(table) - 1)
        for row in range(rows):
            interpolate(table[theirs, first_row + row], points, values)
            for band in range(0, features.shape[2], LANES):
                store(features[frame, first_feature + row], band, load(values, band))


class Comparison:
    def __init__(self, layout: BandLayout) -> None:
        self._grid = layout.grid
        self._values = zeros(len(MEANS), padded(layout.size // 2 + 1) + SLACK)
        self._means = zeros(len(MEANS), len(layout.height))

    def __call__(
        self, spectra: Planes, helds: Planes, shorts: Planes, wanted: Floats, description: Floats
    ) -> Floats:
        """(frames, features, bands), less the lookups. `shorts` is empty for a refiner."""
        features = np.zeros((len(spectra), ROWS, description.shape[2]), np.float32)
        given = spectra, helds, shorts, wanted, description, self._grid
        _compare(*given, self._values, self._means, features)
        return features


@compiled
def _compare(
    spectra: Planes,
    helds: Planes,
    shorts: Planes,
    wanted: Floats,
    description: Floats,
    grid: Grid,
    values: Floats,
    means: Floats,
    features: Floats,
) -> None:
    """With means over a band, for the audio so far X and then for the short rendering S:
    gain      = log(|X|^2 / wanted^2)
    error     = log((|X| - wanted)^2 / (|X|^2 + wanted^2))
    held      = the power of the held partials / |X|^2, up to 1
    agreement = Re(X conj(S)) / sqrt(|X|^2 * |S|^2)
    """
    width, bands = spectra.shape[3], description.shape[2]
    candidates = 2 if len(shorts) else 1
    for frame in range(len(spectra)):
        ideal, described, out = wanted[frame], description[frame], features[frame]
        for candidate in range(candidates):
            spectrum = shorts[frame] if candidate else spectra[frame]
            powers, errors = values[SHORT_POWER * candidate], values[SHORT_POWER * candidate + 1]
            for at in range(0, width, LANES):
                power = inner(spectrum, spectrum, at)
                error = sqrt(power) - load(ideal, at)
                store(powers, at, power)
                store(errors, at, error * error)
        held_bins = helds[frame]
        for at in range(0, width, LANES):
            store(values[HELD_POWER], at, inner(held_bins, held_bins, at))
        if len(shorts):
            one, other, products = spectra[frame], shorts[frame], values[PRODUCT]
            for at in range(0, width, LANES):
                store(products, at, inner(one, other, at))
        for row in range(len(means) if len(shorts) else SHORT_POWER):
            band_means(values[row], grid, means[row])
        for at in range(0, GAIN * bands, LANES):
            store(out, at, load(described, at))
        for band in range(0, bands, LANES):
            floor = load(described, FLOOR_POWER * bands + band)
            aim = load(described, POWER * bands + band)
            held = load(means, HELD_POWER * bands + band) / (load(means, band) + floor)
            store(out, HELD * bands + band, minimum(held, 1))
            for row in range(0, SHORT_POWER * candidates, SHORT_POWER):
                power = load(means, row * bands + band) + floor
                gain = clip(log(power) - log(aim), -MOST_LOG_RATIO, MOST_LOG_RATIO)
                error = load(means, (row + 1) * bands + band) / (power + aim)
                store(out, (GAIN + row) * bands + band, gain / 2)
                store(out, (GAIN + row + 1) * bands + band, log(error + 1e-4) / 2 + 2)
            both = sqrt(load(means, band) + floor) * sqrt(
                load(means, SHORT_POWER * bands + band) + floor
            )
            store(out, AGREEMENT * bands + band, load(means, PRODUCT * bands + band) / both)
