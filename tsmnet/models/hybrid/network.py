"""A trained band network in numpy and numba, so that stretching needs no torch."""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.compiled import compiled
from tsmnet.models.base import Weights

RUN = 128  # points in a matrix product: so small a one stays on the calling thread
TILE = 20 * RUN  # points that go through all layers together, within the cache


class BandNetwork:
    """(features, frames, bands) -> (outputs, frames, bands).

    Each layer filters every channel over 3 x 3 neighbours, mixes the channels, and adds the
    rectified result to its input.
    """

    def __init__(self, weights: Weights, prefix: str, dilations: tuple[int, ...]) -> None:
        def linear(name: str) -> tuple[Floats, Floats]:
            return weights[f"{prefix}.{name}.weight"], weights[f"{prefix}.{name}.bias"]

        self._entry = linear("entry")
        self._exit = linear("exit")
        self._dilations = dilations
        self._layers = [
            (weights[f"{prefix}.taps.{index}"].reshape(-1, 9), *linear(f"mixes.{index}"))
            for index in range(len(dilations))
        ]

    def __call__(self, features: Floats) -> Floats:
        _, frames, bands = features.shape
        halo = sum(self._dilations)
        outputs = np.empty((len(self._exit[1]), frames, bands), "f4")
        count = max(TILE // (bands + 1) - 2 * halo, 6 * halo)
        for first in range(0, frames, count):
            low = max(0, first - halo)
            tile = self._tile(features[:, low : first + count + halo])
            outputs[:, first : first + count] = tile[:, first - low : first - low + count]
        return outputs + self._exit[1][:, None, None]

    def _tile(self, features: Floats) -> Floats:
        """Frames and bands share one axis, with a zero between frames, so that loops are long."""
        inputs, frames, bands = features.shape
        stride = bands + 1
        width = len(self._entry[1])
        points = frames * stride
        edge = (max(self._dilations) * stride // 16 + 1) * 16
        size = -(-points // RUN) * RUN
        given = np.zeros((inputs + 1, size), np.float32)
        planes = given[:, :points].reshape(inputs + 1, frames, stride)[..., :bands]
        planes[:-1], planes[-1] = features, 1
        hidden = np.zeros((width, size + 2 * edge), np.float32)
        inside = given[-1]
        mixed = self._entry[0] @ _runs(given[:-1])
        _add_rectified(hidden, edge, mixed, self._entry[1], inside)
        filtered = np.empty_like(mixed)
        for dilation, (taps, matrix, bias) in zip(self._dilations, self._layers, strict=True):
            _filter(hidden, edge, dilation * stride, taps, filtered)
            _add_rectified(hidden, edge, np.matmul(matrix, filtered, out=mixed), bias, inside)
        outputs = (self._exit[0] @ _runs(hidden[:, edge:-edge])).swapaxes(0, 1).reshape(-1, size)
        return outputs[:, :points].reshape(-1, frames, stride)[..., :bands]


def _runs(rows: Floats) -> Floats:
    """(channels, points) -> (runs, channels, RUN)"""
    return rows.reshape(len(rows), -1, RUN).swapaxes(0, 1)


@compiled
def _add_rectified(hidden: Floats, edge: int, mixed: Floats, bias: Floats, inside: Floats) -> None:
    for channel in range(len(hidden)):
        shift = bias[channel]
        for run in range(len(mixed)):
            for i in range(RUN):
                at = np.uint64(run * RUN + i)  # unsigned, or numba allows for a negative index
                change = max(mixed[run, channel, i] + shift, np.float32(0))
                hidden[channel, at + np.uint64(edge)] += inside[at] * change


@compiled
def _filter(hidden: Floats, edge: int, reach: int, taps: Floats, out: Floats) -> None:
    for channel in range(len(hidden)):
        a, b, c, d, e, f, g, h, k = taps[channel]
        row = hidden[channel]
        before, now, after = row[edge - reach - 1 :], row[edge - 1 :], row[edge + reach - 1 :]
        for run in range(len(out)):
            for i in range(RUN):
                low = np.uint64(run * RUN + i)
                mid, high = low + np.uint64(1), low + np.uint64(2)
                out[run, channel, i] = (
                    (a * before[low] + b * before[mid] + c * before[high])
                    + (d * now[low] + e * now[mid] + f * now[high])
                    + (g * after[low] + h * after[mid] + k * after[high])
                )
