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
        self._rows = rows.start, len(rows), FEATURES.index(feature)
        self._points = bands_in_bands(ours, theirs)
        # The nearest frame, or the latest.
        self._spacing = ours.hop, 0 if is_causal else theirs.hop // 2, theirs.hop

    def frames(self, most: int) -> int:
        """How many of our frames it can serve."""
        hop, offset, their_hop = self._spacing
        if self._track.is_closed:
            return most
        known = self._track.stop
        return min(most, -((offset - known * their_hop) // hop)) if known else 0

    def fill(self, features: Floats, first: int) -> None:
        known = self._track.stop
        table, start = self._track.held
        frames = first, start, known
        _look_up(table, frames, self._spacing, self._rows, self._points, features)


@compiled
def _look_up(
    table: Floats,
    frames: tuple[int, int, int],
    spacing: tuple[int, int, int],
    rows: tuple[int, int, int],
    points: Interpolation,
    features: Floats,
) -> None:
    (first, start, known), (hop, offset, their_hop) = frames, spacing
    first_row, count, first_feature = rows
    values = np.zeros(features.shape[2] + SLACK, np.float32)
    for frame in range(len(features)):
        theirs = min(((first + frame) * hop + offset) // their_hop, known - 1)
        for row in range(count):
            interpolate(table[theirs - start, first_row + row], points, values)
            for band in range(0, features.shape[2], LANES):
                store(features[frame, first_feature + row], band, load(values, band))


@compiled
def compare(
    spectra: Planes, shorts: Planes, wanted: Floats, description: Floats, grid: Grid
) -> Floats:
    """(frames, features, bands), less the lookups. `shorts` is empty unless the pass blends."""
    width, bands = spectra.shape[3], description.shape[2]
    features = np.zeros((len(spectra), ROWS, bands), np.float32)
    values = np.zeros((5, width + SLACK), np.float32)
    means = np.zeros((5, bands), np.float32)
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
            one, other, products = spectra[frame], shorts[frame], values[4]
            for at in range(0, width, LANES):
                store(products, at, inner(one, other, at))
        for row in range(3 * candidates - 1):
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
            both = sqrt(load(means, band) + floor) * sqrt(load(means, 2 * bands + band) + floor)
            store(out, AGREEMENT * bands + band, load(means, 4 * bands + band) / both)
    return features
