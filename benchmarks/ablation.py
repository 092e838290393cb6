"""python -m benchmarks.ablation CLIPS: what the hybrid's learned parts add."""

import sys
from collections.abc import Iterator

import numpy as np
from scipy.stats import kurtosis

from pipelines.evaluate.clips import choose_clips
from pipelines.storage import storage_path
from tsmnet.arrays import Audio
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.hybrid.config import SHORT_SHARE
from tsmnet.models.hybrid.model import HybridModel
from tsmnet.models.hybrid.stages.correction import MOST_STEP
from tsmnet.models.loading import load_model
from tsmnet.quality.spectra import spectral_distance
from tsmnet.stretch.streaming import stretch_array

SAMPLE_RATE = 22050
SPEEDS = (0.5, 0.8, 1.5, 2.0)
TIME = np.arange(3 * SAMPLE_RATE) / SAMPLE_RATE
CHORD = np.array([73.4, 146.8, 220, 293.7, 370, 440, 1109])
FIXED_STEPS = (0.7, 0.3)  # for bins and for cells: the best of a small grid on real clips


def variant(share: float | None, steps: tuple[float, float]) -> HybridModel:
    """The shipped model with constants for its steps and, unless None, for its blend."""
    model = load_model("hybrid")
    assert isinstance(model, HybridModel)
    fixed = [2 * steps[0] / MOST_STEP - 1] * 2 + [steps[1] - 1, 0, 2 * (share or 0) - 1]
    logits = np.arctanh(np.clip(fixed, -1 + 1e-12, 1 - 1e-12))
    weights = {name: array.copy() for name, array in model.weights.items()}
    for shape in model.config.passes:
        rows = SHORT_SHARE if share is None else shape.outputs
        weights[f"{shape.name}.exit.weight"][:rows] = 0
        weights[f"{shape.name}.exit.bias"][:rows] = logits[:rows]
    return HybridModel(model.config, weights)


def probes(model: HybridModel, speed: float) -> Iterator[float]:
    def stretch(audio: np.ndarray) -> Audio:
        return stretch_array(
            model, audio.astype("f4")[None], LinearMap.constant(speed), SAMPLE_RATE
        )[0]

    chord = stretch(np.sin(2 * np.pi * CHORD[:, None] * TIME).sum(0))
    power = np.abs(np.fft.rfft(chord * np.kaiser(len(chord), 12))) ** 2
    is_off = np.abs(np.fft.rfftfreq(len(chord), 1 / SAMPLE_RATE)[:, None] - CHORD).min(1) > 4
    yield 10 * np.log10(power[is_off].sum() / power.sum())
    power = stretch(np.arange(len(TIME)) % 9000 == 4500) ** 2
    is_off = np.abs(np.arange(len(power)) * speed % 9000 - 4500) / speed > 0.005 * SAMPLE_RATE
    yield 100 * power[is_off].sum() / power.sum()
    phase = 2 * np.pi * np.cumsum(120 * 2 ** (0.2 * np.sin(5 * TIME))) / SAMPLE_RATE
    buzz = sum(np.cos(k * phase) / k**0.5 for k in range(1, 25))
    yield 100 * kurtosis(stretch(buzz), fisher=False) / kurtosis(buzz, fisher=False)


def main() -> None:
    clips = [clip.read(4) for clip in choose_clips(storage_path(sys.argv[1]), 12, [])]
    variants = {
        "Long rendering alone": variant(0, (0, 0)),
        "Short rendering alone": variant(1, (0, 0)),
        "Long rendering, fixed steps": variant(0, FIXED_STEPS),
        "Half of each, fixed steps": variant(0.5, FIXED_STEPS),
        "Learned gate, fixed steps": variant(None, FIXED_STEPS),
        "All learned": load_model("hybrid"),
    }
    for name, model in variants.items():
        distances = []
        for clip in clips:
            mono = clip.audio.mean(0, keepdims=True)
            for speed in SPEEDS:
                output = stretch_array(model, mono, LinearMap.constant(speed), clip.sample_rate)
                output *= mono.std() / output.std()
                distances.append(spectral_distance(mono, output, speed, clip.sample_rate, 0))
        chord, clicks, pulses = np.mean([list(probes(model, speed)) for speed in SPEEDS], 0)
        print(f"| {name} | {np.mean(distances):.2f} | {chord:.0f} | {clicks:.1f} | {pulses:.0f} |")


if __name__ == "__main__":
    main()
