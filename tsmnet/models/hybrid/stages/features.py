"""What a network sees: the target's description, and how the audio compares with the target."""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import Track
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.rows import SLACK, Interpolation, clip, inner, interpolate, log
from tsmnet.dsp.kernels.simd import LANES, load, sqrt, store
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.models.hybrid import config
from tsmnet.models.hybrid.stages import target
from tsmnet.models.hybrid.stages.bands import BandLayout, Grid, bands_in_bands
from tsmnet.models.hybrid.stages.target import FLOOR_POWER, MOST_LOG_RATIO, POWER, band_means

# The rows of a frame's features. Each network takes those that its shape names.
FEATURES = (
    *target.FEATURES,
    *config.INPUT_FEATURES,
    *config.SHORT_FEATURES,
    *config.LATER_SHORT_FEATURES,
    *config.SURVEY_FEATURES,
    *config.SHARE_FEATURES,
)
ROWS = len(FEATURES)
GAIN, AGREEMENT = FEATURES.index("gain"), FEATURES.index("agreement")
# What is averaged over each band. A pass that does not blend needs only the first two.
MEANS = ("power", "error", "short_power", "short_error", "product")
SHORT_POWER, PRODUCT = MEANS.index("short_power"), MEANS.index("product")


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
    position: int,
    hop: int,
    their_hop: int,
    first_row: int,
    rows: int,
    first_feature: int,
) -> None:
    """features[frame] = table[(position + frame * hop) // their_hop], interpolated to our bands"""
    values = np.zeros(features.shape[2] + SLACK, np.float32)
    for frame in range(len(features)):
        theirs = min((position + frame * hop) // their_hop, len(table) - 1)
        for row in range(rows):
            interpolate(table[theirs, first_row + row], points, values)
            for band in range(0, features.shape[2], LANES):
                store(features[frame, first_feature + row], band, load(values, band))


@compiled
def compare(
    spectra: Planes, shorts: Planes, wanted: Floats, description: Floats, grid: Grid
) -> Floats:
    """(frames, features, bands), less the lookups. `shorts` is empty unless the pass blends.

    With means over a band, for the audio so far X and then for the short rendering S:
    gain      = log(|X|^2 / wanted^2)
    error     = log((|X| - wanted)^2 / (|X|^2 + wanted^2))
    agreement = Re(X conj(S)) / sqrt(|X|^2 * |S|^2)
    """
    width, bands = spectra.shape[3], description.shape[2]
    features = np.zeros((len(spectra), ROWS, bands), np.float32)
    values = np.zeros((len(MEANS), width + SLACK), np.float32)
    means = np.zeros((len(MEANS), bands), np.float32)
    cells = np.zeros(len(grid.cells_in_bands.fractions), np.float32)
    candidates = 2 if len(shorts) else 1
    for frame in range(len(spectra)):
        ideal, described, out = wanted[frame], description[frame], features[frame]
        for candidate in range(candidates):
            spectrum = shorts[frame] if candidate else spectra[frame]
            powers, errors = values[2 * candidate], values[2 * candidate + 1]
            for at in range(0, width, LANES):
                power = inner(spectrum, spectrum, at)
                error = sqrt(power) - load(ideal, at)
                store(powers, at, power)
                store(errors, at, error * error)
        if len(shorts):
            one, other, products = spectra[frame], shorts[frame], values[PRODUCT]
            for at in range(0, width, LANES):
                store(products, at, inner(one, other, at))
        for row in range(len(MEANS) if len(shorts) else SHORT_POWER):
            band_means(values[row], grid, cells, means[row])
        for at in range(0, GAIN * bands, LANES):
            store(out, at, load(described, at))
        for band in range(0, bands, LANES):
            floor = load(described, FLOOR_POWER * bands + band)
            aim = load(described, POWER * bands + band)
            for row in range(0, 2 * candidates, 2):
                power = load(means, row * bands + band) + floor
                gain = clip(log(power) - log(aim), -MOST_LOG_RATIO, MOST_LOG_RATIO)
                error = load(means, (row + 1) * bands + band) / (power + aim)
                store(out, (GAIN + row) * bands + band, gain / 2)
                store(out, (GAIN + row + 1) * bands + band, log(error + 1e-4) / 2 + 2)
            both = sqrt(load(means, band) + floor) * sqrt(
                load(means, SHORT_POWER * bands + band) + floor
            )
            store(out, AGREEMENT * bands + band, load(means, PRODUCT * bands + band) / both)
    return features
