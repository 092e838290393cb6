"""How much room a control has: its values are fitted freely to each clip, as no network could.

python -m benchmarks.ceilings FOLDER
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soundfile
import soxr
import torch
from torch import Tensor, nn

from tsmnet.models.hybrid.stages.bands import BandLayout
from tsmnet.models.loading import load_model
from tsmnet.training.hybrid import passes
from tsmnet.training.hybrid.examples import LENGTH, LEVEL, Example, render
from tsmnet.training.hybrid.ideals import Ideals, ideals_for
from tsmnet.training.hybrid.losses import measure
from tsmnet.training.hybrid.module import HybridModule, inputs_for

RATE = 22050
SPEEDS = (0.5, 0.8, 1.5)
CONTROLS = {
    "today's": ("offsets",),
    "+ the short rendering's turn": ("offsets", "turn"),
    "+ the output's turn, by band": ("offsets", "band"),
    "+ the output's turn, by cell": ("offsets", "cell"),
    "+ a gain for each cell": ("offsets", "gain"),
}
corrected = passes.corrected


class FreeControls:
    """Zero to begin with, where the model is as shipped."""

    def __init__(self, kinds: tuple[str, ...]) -> None:
        self.kinds = kinds
        self.values: dict[tuple[str, object], Tensor] = {}

    def of(self, kind: str, owner: object, *shape: int) -> Tensor:
        zeros = torch.zeros(shape, requires_grad=True)
        return self.values.setdefault((kind, owner), zeros)

    def offset(self, network: nn.Module, _: object, logits: Tensor) -> Tensor:
        # A saturated control could not move in so few steps.
        return logits.clamp(-3, 3) + self.of("offsets", network, *logits.shape)

    def corrected(
        self,
        own: Tensor,
        held: Tensor,
        short: Tensor | None,
        aim: passes.Aim,
        controls: Tensor,
        layout: BandLayout,
    ) -> Tensor:
        to = passes.tables(layout, own.device)

        def by_bin(kind: str, spread: Tensor) -> Tensor:
            return self.of(kind, layout, *own.shape[:2], len(spread)) @ spread

        if "turn" in self.kinds and short is not None:
            short = turned(short, by_bin("turn", to.bands_to_bins))
        output = corrected(own, held, short, aim, controls, layout)
        for kind, spread in (("band", to.bands_to_bins), ("cell", to.cells_to_bins)):
            output = turned(output, by_bin(kind, spread)) if kind in self.kinds else output
        if "gain" in self.kinds:
            output = output * by_bin("gain", to.cells_to_bins).exp()[:, :, None]
        return output


def turned(spectra: Tensor, angles: Tensor) -> Tensor:
    (real, imag), cos, sin = spectra.unbind(2), angles.cos(), angles.sin()
    return torch.stack([real * cos - imag * sin, real * sin + imag * cos], 2)


def examples_from(folder: Path, count: int, speed: float) -> Iterator[Example]:
    files = sorted(file for file in folder.rglob("*") if file.suffix in (".ogg", ".flac", ".wav"))
    for file in files[:: max(1, len(files) // count)][:count]:
        info = soundfile.info(file)
        needed = round(LENGTH * speed * info.samplerate / RATE)
        audio, _ = soundfile.read(file, needed, info.frames // 2, dtype="float32", always_2d=True)
        audio = soxr.resample(audio.mean(1), info.samplerate, RATE)
        yield Example(render(load_model("hybrid").config, audio * LEVEL / audio.std(), speed, RATE))


def ceiling(examples: list[Example], kinds: tuple[str, ...], steps: int) -> tuple[float, float]:
    """The mel distance before and after, on frames that lie between those of the fit."""
    model, free = load_model("hybrid"), FreeControls(kinds)
    module = HybridModule(model.config).requires_grad_(False)
    module.load_state_dict({key: torch.tensor(array) for key, array in model.weights.items()})
    inputs = inputs_for(model.config, [example.rendered for example in examples])
    shifted = {}
    for seed in range(16):
        ideals = ideals_for(examples, np.random.default_rng(seed))
        shifted[ideals.first_centre] = ideals
    unseen, *seen = shifted.values()

    def distance(ideals: Ideals) -> Tensor:
        return measure(*module(inputs), ideals)["mel_distance"]

    before = float(distance(unseen))
    for network in (module.gate, *module.refiners):
        network.register_forward_hook(free.offset)
    with patch.object(passes, "corrected", free.corrected):
        distance(unseen)  # which makes the values
        rates = {"offsets": 0.3, "gain": 0.03}
        groups = [{"params": v, "lr": rates.get(kind, 0.1)} for (kind, _), v in free.values.items()]
        optimiser = torch.optim.Adam(groups, eps=1e-12)
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, steps)
        for step in range(steps):
            optimiser.zero_grad()
            distance(seen[step % len(seen)]).backward()
            optimiser.step()
            schedule.step()
        return before, float(distance(unseen).detach())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--clips", type=int, default=8)
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    batches = [[*examples_from(options.folder, options.clips, speed)] for speed in SPEEDS]
    print(f"{'speed':32}", *(f"{speed:6g}" for speed in SPEEDS))
    for title, kinds in CONTROLS.items():
        found = (ceiling(examples, kinds, options.steps) for examples in batches)
        print(f"{title:32}", *(f"{after / before - 1:6.0%}" for before, after in found), flush=True)


if __name__ == "__main__":
    main()
