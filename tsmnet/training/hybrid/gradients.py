"""The gradient of a pass on mono audio, so that training can run the compiled one.

The same sums in torch take several times as long. A test holds this to autograd's result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.rows import SLACK, clip, exp, gather, inner
from tsmnet.dsp.kernels.simd import LANES, Vector, exceeds, load, minimum, sqrt, store
from tsmnet.dsp.spectra.fft import Planes, analyse, synthesise
from tsmnet.dsp.spectra.stft import hann, synthesis_window
from tsmnet.models.hybrid.config import (
    ENVELOPE_LIFT,
    ENVELOPE_STEP,
    SHORT_SHARE,
    STEP_DOWN,
    STEP_UP,
)
from tsmnet.models.hybrid.stages.bands import Grid
from tsmnet.models.hybrid.stages.correction import (
    BIN_GAIN,
    BIN_OFF,
    BIN_POWER,
    CELL_GAIN,
    CELL_OFF,
    CELL_POWER,
    EXPONENT,
    MOST_DOWN,
    MOST_LIFT,
    MOST_STEP,
    MOST_UP,
    ROWS,
    blend,
    set_exponents,
    step,
)
from tsmnet.models.hybrid.stages.passes import Pass
from tsmnet.models.hybrid.stages.target import FLOOR_POWER, TINY


def apply_passes(passes: Sequence[Pass], audio: Tensor, controls: Tensor) -> Tensor:
    """`audio` is what the passes have observed; `controls` is (batch, frames, bands, outputs)."""
    return _Passes.apply(audio, controls, passes)


class _Passes(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, _: Tensor, controls: Tensor, passes: Sequence[Pass]) -> Tensor:
        context.passes = passes
        spare = len(passes[0].layout.height) - controls.shape[2]
        by_row = np.pad(controls.detach().numpy().swapaxes(2, 3), [(0, 0)] * 3 + [(0, spare)])
        for one, own in zip(passes, np.ascontiguousarray(by_row), strict=True):
            one.apply(own)
        return torch.from_numpy(
            np.concatenate([one.output.between(0, one.output.stop) for one in passes])
        )

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None]:
        outputs = gradient.contiguous().numpy()
        inputs = np.zeros_like(outputs) if context.needs_input_grad[0] else None
        controls = [
            _backward(one, outputs[i : i + 1], None if inputs is None else inputs[i : i + 1])
            for i, one in enumerate(context.passes)
        ]
        by_row = torch.from_numpy(np.stack(controls)[..., : context.passes[0].layout.bands])
        return None if inputs is None else torch.from_numpy(inputs), by_row.transpose(2, 3), None


def _backward(one: Pass, output: Audio, given: Audio | None) -> Floats:
    """From the gradient of the `output`: fills that of the `given` audio, returns the controls'."""
    size, frames = one.layout.size, one.controls.stop
    centres = np.arange(frames) * one.layout.hop
    window = synthesis_window(size, one.shape.framing.overlap) * np.float32(2 / size)
    gradients = analyse(Excerpt(output, 0, output.shape[1]), centres, window)
    ends = slice(0, size // 2 + 1, size // 2)  # the two bins that have no mirror image
    gradients[..., ends] /= 2
    controls = one.controls.between(0, frames)
    spectra, levels = one.spectra(0, frames), one.levels(0, frames)
    result = _frames_backward(gradients, *spectra, controls, *levels, one.layout.grid)
    if given is not None:
        gradients[..., ends] *= 2
        synthesise(gradients, centres, hann(size) * np.float32(size / 2), given)
    return result


@inlined
def _within(value: Vector, least: float, most: float) -> Vector:
    return exceeds(value, least) * exceeds(most, value)


@compiled
def _frames_backward(
    gradients: Planes,
    spectra: Planes,
    shorts: Planes,
    controls: Floats,
    wanted: Floats,
    cell_power: Floats,
    description: Floats,
    grid: Grid,
) -> Floats:
    """Turns `gradients` from the corrected spectra's into those of `spectra`."""
    width, cells = spectra.shape[3], len(grid.edges) - 1
    result = np.zeros(controls.shape, np.float32)
    mixed = np.empty((1, 2, width), np.float32)
    rows = np.zeros((len(ROWS), width + SLACK), np.float32)
    slopes = np.zeros((len(ROWS), width + SLACK), np.float32)  # the gradient of each row
    for frame in range(len(spectra)):
        gradient, floor = gradients[frame], description[frame, FLOOR_POWER, 0]
        blend(spectra, shorts, frame, controls[frame], grid, rows, mixed)
        least = set_exponents(
            mixed, controls[frame], wanted[frame], cell_power[frame], floor, grid, rows
        )
        for b in range(0, width, LANES):
            exponent, off = load(rows[EXPONENT], b), load(rows[BIN_OFF], b)
            gain = exp(minimum(exponent, MOST_UP))
            slope = gain * inner(gradient, mixed, b) * exceeds(MOST_UP, exponent)
            steps = step(load(rows[STEP_UP], b)) * _within(off, 0, MOST_UP)
            steps += step(load(rows[STEP_DOWN], b)) * _within(off, MOST_DOWN, 0)
            size = sqrt(load(rows[BIN_POWER], b) + TINY)
            store(rows[EXPONENT], b, gain)
            store(slopes[BIN_GAIN], b, slope)
            store(slopes[STEP_UP], b, slope * clip(off, 0, MOST_UP) * (MOST_STEP / 2))
            store(slopes[STEP_DOWN], b, slope * clip(off, MOST_DOWN, 0) * (MOST_STEP / 2))
            store(slopes[BIN_POWER], b, slope * steps / (size * (size + least)) * -0.5)
        gather(slopes[BIN_GAIN], grid.bins_in_cells, slopes[CELL_GAIN])
        for c in range(0, cells, LANES):
            slope, off = load(slopes[CELL_GAIN], c), load(rows[CELL_OFF], c)
            move = clip(off, -MOST_UP, MOST_UP) + MOST_LIFT * load(rows[ENVELOPE_LIFT], c)
            store(slopes[ENVELOPE_STEP], c, slope * move)
            slope *= 1 + load(rows[ENVELOPE_STEP], c)
            store(slopes[ENVELOPE_LIFT], c, slope * MOST_LIFT)
            slope *= _within(off, -MOST_UP, MOST_UP)
            store(slopes[CELL_POWER], c, slope / (load(rows[CELL_POWER], c) + floor) * -0.5)
        for cell in range(cells):
            for b in range(grid.edges[cell], grid.edges[cell + 1]):
                slopes[BIN_POWER, b] += slopes[CELL_POWER, cell]
        for b in range(0, width, LANES):
            for at in (b, width + b):
                direct = load(gradient, at) * load(rows[EXPONENT], b)
                store(gradient, at, direct + 2 * load(mixed, at) * load(slopes[BIN_POWER], b))
        if len(shorts):
            own, short = spectra[frame], shorts[frame]
            for b in range(0, width, LANES):
                slope = inner(gradient, short, b) - inner(gradient, own, b)
                store(slopes[SHORT_SHARE], b, slope / 2)
                for at in (b, width + b):
                    store(gradient, at, load(gradient, at) * (1 - load(rows[SHORT_SHARE], b)) / 2)
        for control in range(controls.shape[1]):
            is_by_cell = control in (ENVELOPE_STEP, ENVELOPE_LIFT)
            points = grid.cells_in_bands if is_by_cell else grid.bins_in_bands
            gather(slopes[control], points, result[frame, control])
    return result
