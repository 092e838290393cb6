"""The hybrid's adversarial stage. No spectral target says how slowed applause should sound."""

import numpy as np
import torch
from torch import Tensor

from tsmnet.dsp.spectra.stft import scaled
from tsmnet.models.hybrid.stages.marks import PLACE
from tsmnet.training.gan import DISCRIMINATOR
from tsmnet.training.hybrid.discriminator import PatchDiscriminator
from tsmnet.training.hybrid.examples import EDGE, Example, real_example, scene_example
from tsmnet.training.hybrid.learner import HybridLearner
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import MODEL, ComputeConfig, Metrics, StepContext, seeded
from tsmnet.training.losses import adversarial_loss, discriminator_loss

SLOWED = 0.8  # the top speed that is judged; above it there is too little to find
PIECE = 4096  # samples at 22,050 Hz that are judged at a time
HEAD_START_UPDATES = 6  # of the discriminator in each such step; they cost less than its examples
HEAD_START_RATE = 3.0  # times its learning rate
# The discriminator prefers splices, which make chords warble. These losses weigh more against it.
STRESSED = {"purity": 4, "gate": 2}


class AdversarialLearner(HybridLearner):
    """The discriminator first learns alone: it needs hundreds of updates to find anything."""

    def __init__(self, settings: HybridSettings, compute: ComputeConfig, seed: int) -> None:
        super().__init__(settings, compute, seed)
        self.reset_discriminator(seed + 1)

    def reset_discriminator(self, seed: int) -> None:
        with seeded(seed):
            self.discriminator = PatchDiscriminator().to(self.compute.device)
        self.networks[DISCRIMINATOR] = self.discriminator
        parameters = self.discriminator.parameters()
        self.optimisers[DISCRIMINATOR] = torch.optim.Adam(parameters, betas=(0.5, 0.9), fused=True)

    def step(self, audio: Tensor, context: StepContext) -> Metrics:
        adversary, random = self.settings.adversary, context.random()
        sample_rate = self._sample_rate(context)
        head_start = min(adversary.head_start, context.steps // 3)
        if context.step < head_start:
            examples = [self._slowed(crop, sample_rate, random) for crop in audio]
            with torch.no_grad():
                output, _ = self.module([example.rendered for example in examples])
            updates = range(HEAD_START_UPDATES)
            taught = [
                self._teach(examples, output, context, random, HEAD_START_RATE) for _ in updates
            ]
            return taught[-1] | {"skipped": max(metrics["skipped"] for metrics in taught)}
        # One is always slowed, so that every worker takes part in every all-reduce.
        examples = self._examples(audio, sample_rate, random)
        examples[0] = self._slowed(audio[0], sample_rate, random)
        rows = [0, *(row for row, one in enumerate(examples) if row and _is_judged(one))]
        output, measures = self._measure(examples, random)
        first = self._teach([examples[row] for row in rows], output[rows].detach(), context, random)
        scores = self.discriminator(_pieces(output[rows], sample_rate), sample_rate)
        measures["adversarial"] = adversarial_loss(scores) / len(scores) * len(rows) / len(audio)
        second = self._update(
            MODEL,
            measures["loss"] + adversary.weight * measures["adversarial"],
            measures,
            learning_rate=self._learning_rate(adversary.learning_rate, context, head_start),
            max_norm=self.settings.optimiser.max_gradient_norm,
        )
        return first | second | {"skipped": max(first["skipped"], second["skipped"])}

    def _weight(self, loss: str) -> float:
        return super()._weight(loss) * STRESSED.get(loss, 1)

    def _slowed(self, crop: Tensor, sample_rate: int, random: np.random.Generator) -> Example:
        model, samples = self.settings.model, crop[0].cpu().numpy()
        real = real_example(model, samples, sample_rate, random, top_speed=SLOWED)
        return real or scene_example(model, sample_rate, random)

    def _teach(
        self,
        examples: list[Example],
        output: Tensor,
        context: StepContext,
        random: np.random.Generator,
        haste: float = 1,
    ) -> Metrics:
        """One update of the discriminator, on pieces of these outputs and of their sources."""
        sample_rate = examples[0].rendered.sample_rate
        size, edge = scaled(PIECE, sample_rate), scaled(EDGE, sample_rate)
        real, fake = list[Tensor](), list[Tensor]()
        for example, stretched in zip(examples, output, strict=True):
            marks = edge // example.rendered.step
            start, stop = (int(example.marks[at, PLACE]) for at in (marks, -marks))
            source = example.rendered.source.between(start, stop)[0]
            source = np.pad(source, (0, max(0, size - len(source))))
            for pieces, whole in ((real, torch.tensor(source)), (fake, stretched[edge:-edge])):
                starts = random.integers(len(whole) - size + 1, size=2)
                pieces += [whole[at : at + size].to(output) for at in starts]
        both = self.discriminator(torch.stack(real + fake), sample_rate)
        hinge = discriminator_loss(
            [[scores[: len(real)]] for (scores,) in both],
            [[scores[len(real) :]] for (scores,) in both],
        )
        rate = self.settings.adversary.discriminator_learning_rate * haste
        rate *= context.learning_rate_scales.get(DISCRIMINATOR, 1)
        return self._update(DISCRIMINATOR, hinge, {"discriminator": hinge}, learning_rate=rate)


def _is_judged(example: Example) -> bool:
    places = example.marks[:, PLACE]
    is_slowed = places[-1] - places[0] < SLOWED * example.rendered.short.stop
    return bool(is_slowed and not example.instruments)


def _pieces(output: Tensor, sample_rate: int) -> Tensor:
    edge = scaled(EDGE, sample_rate)
    return output[:, edge:-edge].reshape(-1, scaled(PIECE, sample_rate))
