"""Keeps a mixture the sum of its stems.

Linked channels share their timing and most of their phases, but each has gains of its own. So a
mixture is not stretched as it is: it is summed from its stretched stems, and from what they lack.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio, Floats

MOST_REST = 0.01  # of a mixture's power that its stems may lack; lossy ones differ by their noise
TOLERANCE = 1e-9  # of the strongest direction's power, under which channels count as the same


class Mixing(NamedTuple):
    """Matrices over all the channels. One undoes the other."""

    before: Floats  # leaves of each mixture only what its stems lack
    after: Floats


def find_mixtures(blocks: Iterable[Audio], channels: Sequence[int]) -> Mixing:
    """The blocks have the channels of all the sounds, which have these many each."""
    count = sum(channels)
    products = np.zeros((count, count))
    for block in blocks:
        products += (precise := block.astype(np.float64)) @ precise.T
    sounds = np.split(np.arange(count), np.cumsum(channels)[:-1])
    parts, stems = np.zeros((count, count)), np.arange(0)
    # A mixture is louder than each of its stems.
    for rows in sorted(sounds, key=lambda rows: products[rows, rows].sum()):
        among, across = products[np.ix_(stems, stems)], products[np.ix_(stems, rows)]
        shares = np.linalg.lstsq(among, across, TOLERANCE)[0]
        if (shares * across).sum() > (1 - MOST_REST) * products[rows, rows].sum():
            parts[np.ix_(rows, stems)] = shares.T
        else:
            stems = np.r_[stems, rows]
    return Mixing(*((np.eye(count) + sign * parts).astype(np.float32) for sign in (-1, 1)))
