"""The frequency axis at three grains: bins, cells of a few bins, and the networks' bands."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.compiled import compiled
from tsmnet.dsp.stft import REFERENCE_RATE, scaled
from tsmnet.models.hybrid.config import BANDS, Framing

CORNER_HZ = 250  # bands are evenly spaced below this, and logarithmically above
CELLS_A_BAND = 4
FEW = 24  # with so few bands, a dense product is faster than looking two of them up
SMALL_PRODUCT = 1 << 18  # multiplications; BLAS would start threads of its own for more


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Points that lie between the entries of a coarser axis."""

    below: NDArray[np.uint32]
    fraction: Floats
    coarse: int

    @classmethod
    def at(cls, places: np.ndarray, coarse: int) -> "Interpolation":
        places = places.clip(0, coarse - 1)
        below = np.minimum(places.astype(np.uint32), coarse - 2)
        return cls(below, (places - below).astype(np.float32), coarse)

    def interpolate(self, values: Floats) -> Floats:
        """(rows, coarse) -> (rows, points)"""
        if self.coarse <= FEW:
            return small_products(values, self.matrix)
        return _interpolate(np.ascontiguousarray(values), self.below, self.fraction)

    def gather(self, values: Floats) -> Floats:
        """(rows, points) -> (rows, coarse): each point is shared between its two neighbours."""
        return small_products(values, self.matrix.T)

    @cached_property
    def matrix(self) -> Floats:
        """(coarse, points)"""
        return _interpolate(np.eye(self.coarse, dtype=np.float32), self.below, self.fraction)


@dataclass(frozen=True, eq=False)
class BandLayout:
    """Bands keep their frequencies at every sample rate; a higher rate has more of them."""

    framing: Framing  # as named in the config
    size: int  # in samples at this rate
    height: Floats  # of each band: 0 at 0 Hz and 1 at 11,025 Hz
    edges: NDArray[np.uint32]  # of the cells, in bins
    cells_in_bands: Interpolation
    bins_in_bands: Interpolation
    bins_in_cells: Interpolation
    bins_a_band: Floats

    @property
    def hop(self) -> int:
        return self.size // self.framing.overlap

    def band_means(self, cell_sums: Floats) -> Floats:
        return self.cells_in_bands.gather(cell_sums) / self.bins_a_band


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
    cells_in_bands = Interpolation.at(np.interp(centres, bins, place), bands)
    return BandLayout(
        framing,
        size,
        (np.arange(bands) / steps).astype(np.float32),
        edges.astype(np.uint32),
        cells_in_bands,
        Interpolation.at(place, bands),
        Interpolation.at(np.interp(bins, centres, np.arange(len(centres))), len(centres)),
        cells_in_bands.gather(np.diff(edges).astype(np.float32)[None]) + np.float32(1e-3),
    )


@compiled
def _interpolate(values: Floats, below: NDArray[np.uint32], fraction: Floats) -> Floats:
    out = np.empty((len(values), len(below)), np.float32)
    for index in range(len(values)):
        row = values[index]
        result = out[index]
        for i in range(len(below)):
            low = row[below[i]]
            result[i] = low + fraction[i] * (row[below[i] + np.uint32(1)] - low)
    return out


def small_products(rows: Floats, matrix: Floats) -> Floats:
    out = np.empty((len(rows), matrix.shape[1]), np.float32)
    step = max(1, SMALL_PRODUCT // matrix.size)
    whole = len(rows) // step * step
    np.matmul(
        rows[:whole].reshape(-1, step, len(matrix)),
        matrix,
        out[:whole].reshape(-1, step, matrix.shape[1]),
    )
    np.matmul(rows[whole:], matrix, out[whole:])
    return out
