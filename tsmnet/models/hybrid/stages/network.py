"""A trained band network in compiled loops, so that stretching needs no torch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import tanh
from tsmnet.dsp.kernels.lanes import LANES, as_aligned, padded, zeros
from tsmnet.dsp.kernels.simd import load, load_one, maximum, repeat, store
from tsmnet.dsp.kernels.tracing import Vector, traced
from tsmnet.models.base import Weights
from tsmnet.models.hybrid.config import PassShape
from tsmnet.models.hybrid.stages.features import FEATURES

BANDS_AT_ONCE = 4  # with two vectors of outputs each, which fills the registers
OUTPUTS_AT_ONCE = 2 * LANES
WIDEST = 32  # of those on any processor, to which a network may be sent


class BandNetwork(NamedTuple):
    """Each layer filters every channel over 3 x 3 neighbours, mixes the channels, and adds the
    rectified result to its input. A matrix is (inputs, outputs), with its bias as the last row."""

    entry: Floats
    taps: Floats  # (layers, 9, width)
    mixes: Floats
    exit: Floats
    dilations: NDArray[np.int64]
    ahead: int  # 1 if a layer's three frames lie around the present one, and 0 if they end there


def band_network(weights: Weights, shape: PassShape) -> BandNetwork:
    """Padded with zeros to whole vectors, and to all the features."""
    used = len(weights[f"{shape.name}.entry.bias"])
    width = -(-used // WIDEST) * WIDEST
    layers = range(len(shape.dilations))

    def matrix(name: str, rows: list[int], inputs: int, outputs: int) -> Floats:
        weight, bias = (weights[f"{shape.name}.{name}.{part}"] for part in ("weight", "bias"))
        result = zeros(inputs + 1, outputs)
        result[[*rows, -1], : len(bias)] = np.c_[weight, bias].T
        return result

    taps = zeros(len(layers), 9, width)
    taps[..., :used] = [weights[f"{shape.name}.taps.{i}"].reshape(-1, 9).T for i in layers]
    return BandNetwork(
        matrix("entry", [*map(FEATURES.index, shape.features)], len(FEATURES), width),
        taps,
        as_aligned(np.stack([matrix(f"mixes.{i}", [*range(used)], width, width) for i in layers])),
        matrix("exit", [*range(used)], width, WIDEST),
        np.array(shape.dilations, np.int64),
        int(not shape.is_causal),
    )


class NetworkStream:
    """(frames, features, bands) -> (frames, outputs, bands), from -1 to 1, a run at a time."""

    def __init__(self, network: BandNetwork, bands: int, outputs: int) -> None:
        self._network = network
        self._bands = bands
        self._outputs = outputs
        self._lag = network.ahead * int(network.dilations.sum())
        self._frames = 0
        layers, _, width = network.taps.shape
        # Each layer's last frames, in a ring, with a silent band to either side.
        ring = 2 * int(network.dilations.max()) + 1
        self._hidden = zeros(layers + 1, ring, padded(bands) + 2, width)
        self._work = zeros(padded(bands), width), zeros(padded(bands), width)

    def __call__(self, features: Floats, *, is_end: bool) -> Floats:
        """Gives the frames whose neighbours it has seen."""
        first = self._frames
        self._frames += len(features)
        stop = self._frames + self._lag * is_end
        count = max(0, stop - self._lag) - max(0, first - self._lag)
        out = np.zeros((count, self._outputs, features.shape[2]), np.float32)
        _run(features, *self._network, self._hidden, *self._work, out, first, stop, self._bands)
        return out


@compiled
def _run(
    features: Floats,
    entry: Floats,
    taps: Floats,
    mixes: Floats,
    exit_: Floats,
    dilations: NDArray[np.int64],
    ahead: int,
    hidden: Floats,
    filtered: Floats,
    mixed: Floats,
    out: Floats,
    first: int,
    stop: int,
    bands: int,
) -> None:
    """h = relu(entry @ features)
    h += relu(mix @ filter(h)), for each layer
    out = tanh(exit @ h)

    Each step from `first` to `stop` takes in one frame. A layer that looks ahead works on an
    earlier frame than the layer before it, by its dilation.
    """
    ring, width = hidden.shape[1], hidden.shape[3]
    known = first + len(features)
    padded_bands = features.shape[2]
    given = 0
    for step in range(first, stop):
        frame = step
        if frame < known:
            _mix(
                features[step - first],
                entry,
                mixed,
                bands,
                band_stride=1,
                input_stride=padded_bands,
            )
        result = hidden[0, frame % ring]
        for at in range(0, bands * width, LANES):
            store(result, width + at, maximum(load(mixed, at), 0) if frame < known else repeat(0))
        for layer in range(len(dilations)):
            frames, dilation = hidden[layer], dilations[layer]
            middle = frame - dilation
            frame -= ahead * dilation
            is_inside = 0 <= frame < known
            if is_inside:
                _filter(frames, middle, dilation, bands, taps[layer], filtered)
                _mix(filtered, mixes[layer], mixed, bands, band_stride=width, input_stride=1)
            own, result = frames[frame % ring], hidden[layer + 1, frame % ring]
            for at in range(0, bands * width, LANES):
                value = load(own, width + at) + maximum(load(mixed, at), 0)
                store(result, width + at, value if is_inside else repeat(0))
        if frame >= 0:
            _mix(result[1:], exit_, mixed, bands, band_stride=width, input_stride=1)
            for band in range(bands):
                store(filtered, 0, tanh(load(mixed, band * WIDEST)))
                for output in range(out.shape[1]):
                    out[given, output, band] = filtered[0, output]
            given += 1


@inlined
def _filter(
    frames: Floats, frame: int, dilation: int, bands: int, taps: Floats, out: Floats
) -> None:
    """out[band] = sum(taps[i, j] * frames[frame + i * dilation, band + j]), i and j from -1 to 1"""
    ring, rows, width = frames.shape
    before = (frame - dilation) % ring * rows * width
    now = frame % ring * rows * width
    starts = before, now, (frame + dilation) % ring * rows * width
    for channel in range(0, width, LANES):
        # The sums for the next two bands, so that each value is loaded once.
        _, nearer, further = _products(frames, starts, taps, channel, channel + width)
        for at in range(channel, bands * width, width):
            last, middle, first = _products(frames, starts, taps, channel, at + 2 * width)
            store(out, at, nearer + last)
            nearer, further = further + middle, first


@traced
def _products(
    frames: Floats, starts: tuple[int, int, int], taps: Floats, channel: int, at: int
) -> tuple[Vector, Vector, Vector]:
    """What one band of the three frames adds to the band below it, to itself, and to that above."""
    values = [load(frames, start + at) for start in starts]
    above, own, below = (
        sum(
            (
                load(taps, (3 * row + column) * taps.shape[1] + channel) * values[row]
                for row in range(3)
            ),
            repeat(0),
        )
        for column in range(3)
    )
    return below, own, above


@inlined
def _mix(
    values: Floats, matrix: Floats, out: Floats, bands: int, band_stride: int, input_stride: int
) -> None:
    """out[band, output] = bias[output] + sum(values[band, input] * matrix[input, output])"""
    inputs, outputs = len(matrix) - 1, matrix.shape[1]
    for band in range(0, bands, BANDS_AT_ONCE):
        for low in range(0, outputs, OUTPUTS_AT_ONCE):
            a = c = e = g = load(matrix, inputs * outputs + low)
            b = d = f = h = load(matrix, inputs * outputs + low + LANES)
            for index in range(inputs):
                left = load(matrix, index * outputs + low)
                right = load(matrix, index * outputs + low + LANES)
                at = band * band_stride + index * input_stride
                value = load_one(values, at)
                a, b = a + value * left, b + value * right
                value = load_one(values, at + band_stride)
                c, d = c + value * left, d + value * right
                value = load_one(values, at + 2 * band_stride)
                e, f = e + value * left, f + value * right
                value = load_one(values, at + 3 * band_stride)
                g, h = g + value * left, h + value * right
            for row, (left, right) in enumerate(((a, b), (c, d), (e, f), (g, h))):
                store(out, (band + row) * outputs + low, left)
                store(out, (band + row) * outputs + low + LANES, right)
