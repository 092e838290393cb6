"""How much of the phase control's ceiling a network reaches, on audio that it did not train on.

python -m benchmarks.phase_control CORPUS
"""

import argparse
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.ceilings import RATE, corrected, turned
from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import Split
from pipelines.storage import storage_path
from pipelines.train.worker.validation import held_out
from tsmnet.models.hybrid.stages.bands import BandLayout
from tsmnet.models.hybrid.stages.target import OCTAVES
from tsmnet.models.loading import load_model
from tsmnet.quality.statistics import estimate
from tsmnet.training.hybrid import passes
from tsmnet.training.hybrid.learner import Batch, HybridLearner
from tsmnet.training.hybrid.module import BandNetwork
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import MODEL, ComputeConfig, StepContext, seeded

CROPS, SAMPLES = 4, 98304
SHAPE = SimpleNamespace(features=range(7), outputs=5, dilations=(1, 2), is_causal=False)


class TurningLearner(HybridLearner):
    """Each pass gets a network that turns its output's phase, by cell, where nothing is held."""

    def __init__(self, settings: HybridSettings, *, turns: bool, sees_overlap: bool) -> None:
        super().__init__(settings, ComputeConfig(), 0)
        self.load_weights(load_model("hybrid").weights)
        self.turns, self.sees_overlap = turns, sees_overlap
        if turns:
            windows = (str(shape.framing.window) for shape in settings.model.passes)
            with seeded(0):
                networks = {window: BandNetwork(SHAPE, 16) for window in windows}
            self.module.turners = torch.nn.ModuleDict(networks)
            self.optimisers[MODEL] = torch.optim.AdamW(self.module.parameters(), betas=(0.9, 0.98))

    def _measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        with patch.object(passes, "corrected", self._corrected if self.turns else corrected):
            return super()._measure(batch)

    def _corrected(
        self,
        own: Tensor,
        held: Tensor,
        short: Tensor | None,
        aim: passes.Aim,
        controls: Tensor,
        layout: BandLayout,
    ) -> Tensor:
        output = corrected(own, held, short, aim, controls, layout)
        to, got = passes.tables(layout, own.device), output.detach()
        level = (passes.power(got) + aim.power) @ to.bins_to_cells + aim.floor
        wanted, sizes = aim.power.sqrt(), passes.power(own.detach()).sqrt()
        # Sizes alone cannot say which way to turn, so the first four have signs.
        again = passes.synthesised(got, layout, (got.shape[1] - 1) * layout.hop)
        features = [
            sizes * (pad(wanted, (-1, 1)) - pad(wanted, (1, -1))),
            sizes * (sizes - wanted),
            _sine(got, got if short is None else short),
            _sine(got, passes.analysed(again, layout) if self.sees_overlap else got) * 10,
            aim.power,
            passes.power(held),
        ]
        seen = [(4 * (one @ to.bins_to_cells) / level).clamp(-3, 3) for one in features]
        speed = aim.features[:, :, OCTAVES, :1].expand_as(level)
        network = self.module.turners[str(layout.framing.window)]
        angles = network(torch.stack([*seen, speed], 3))[..., -1].tanh()
        free = (1 - seen[-1] / 2).clamp(min=0) * (1 if short is not None else speed > 0)
        return turned(output, angles * free @ to.cells_to_bins)


def _sine(one: Tensor, other: Tensor) -> Tensor:
    return one[:, :, 0] * other[:, :, 1] - one[:, :, 1] * other[:, :, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=storage_path)
    parser.add_argument("--steps", type=int, default=400)
    options = parser.parse_args()
    corpus = Corpus.open(options.corpus)

    def batches(split: str, count: int) -> tuple[Tensor, ...]:
        crops = held_out([Split.of(corpus, split)], RATE)(count * CROPS, SAMPLES)
        return torch.from_numpy(crops).split(CROPS)

    settings = HybridSettings.model_validate({"optimiser": {"learning_rate": 3e-3}})
    learners = {
        "today's controls": TurningLearner(settings, turns=False, sees_overlap=False),
        "+ a turn": TurningLearner(settings, turns=True, sees_overlap=False),
        "+ a turn that sees the overlap": TurningLearner(settings, turns=True, sees_overlap=True),
    }
    plain, validation = learners["today's controls"], batches("validation", 32)
    start = np.array([plain.validate(crops)["mel_distance"] for crops in validation])
    for step, crops in enumerate(batches("train", options.steps)):
        context = StepContext(step, options.steps)
        batch = plain.prepared(crops, context)
        for learner in learners.values():
            learner.step(batch, context)
    for title, learner in learners.items():
        end = np.array([learner.validate(crops)["mel_distance"] for crops in validation])
        print(f"{title:32} {estimate(100 * (end / start - 1)).text('+')} %", flush=True)


if __name__ == "__main__":
    main()
