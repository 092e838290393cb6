"""The frequency axis at three grains: bins, cells of a few bins, and the networks' bands."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.lanes import padded
from tsmnet.dsp.kernels.rows import Interpolation, interpolation
from tsmnet.dsp.spectra.stft import REFERENCE_RATE, scaled
from tsmnet.models.hybrid.config import BANDS, Framing

CORNER_HZ = 250  # bands are evenly spaced below this, and logarithmically above
CELLS_A_BAND = 4


class Grid(NamedTuple):
    """What compiled loops need of a layout."""

    edges: NDArray[np.int64]  # of the cells, in bins
    cells_in_bands: Interpolation
    bins_in_bands: Interpolation
    bins_in_cells: Interpolation
    bins_as_cells: Interpolation  # in the bands, each at the place of its cell
    band_weights: Floats  # one over the number of bins in each


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Bands keep their frequencies at every sample rate; a higher rate has more of them."""

    framing: Framing  # as named in the config
    size: int  # in samples at this rate
    hop: int
    bands: int
    height: Floats  # of each band, padded: 0 at 0 Hz and 1 at 11,025 Hz
    grid: Grid


@cache
def layout(framing: Framing, sample_rate: int) -> BandLayout:
    size = scaled(framing.window, sample_rate)
    steps = BANDS[framing.window] - 1
    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    place = steps * np.log1p(hertz / CORNER_HZ) / math.log1p(REFERENCE_RATE / 2 / CORNER_HZ)
    bands = max(2, math.ceil(place[-1] - 0.3) + 1)
    edges = np.r_[
        0, np.flatnonzero(np.diff((place * CELLS_A_BAND * 0.9999).astype(int))) + 1, len(hertz)
    ]
    bins = np.arange(len(hertz))
    centres = (edges[:-1] + edges[1:] - 1) / 2
    cell_places = np.interp(centres, bins, place).clip(0, bands - 1)
    shares = (1 - np.abs(cell_places - np.arange(padded(bands))[:, None])).clip(0)
    grid = Grid(
        edges,
        interpolation(cell_places, bands),
        interpolation(place, bands),
        interpolation(np.interp(bins, centres, np.arange(len(centres))), len(centres)),
        interpolation(np.repeat(cell_places, np.diff(edges)), bands),
        (1 / (shares @ np.diff(edges) + 1e-3)).astype(np.float32),
    )
    height = (np.arange(padded(bands)) / steps).astype(np.float32)
    return BandLayout(framing, size, size // framing.overlap, bands, height, grid)


@cache
def bands_in_bands(fine: BandLayout, coarse: BandLayout) -> Interpolation:
    return interpolation(fine.height[: fine.bands] / coarse.height[1], coarse.bands)
