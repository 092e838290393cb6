"""One training step of the hybrid."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsmnet.training.hybrid.examples import Example, real_example, scene_example, scored_example
from tsmnet.training.hybrid.ideals import Ideals, ideals_for
from tsmnet.training.hybrid.losses import measure
from tsmnet.training.hybrid.module import HybridModule, Inputs, gate_logits, inputs_for
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import MODEL, ComputeConfig, Learner, Metrics, StepContext, seeded


class Batch(NamedTuple):
    inputs: Inputs
    ideals: Ideals
    judged: Any = None  # what an adversarial stage shows its discriminator


class HybridLearner(Learner):
    def __init__(self, settings: HybridSettings, compute: ComputeConfig, seed: int) -> None:
        super().__init__(settings.model, compute)
        self.settings = settings
        with seeded(seed):
            self.networks[MODEL] = self.module = HybridModule(settings.model).to(compute.device)
        self.optimisers[MODEL] = torch.optim.AdamW(
            self.module.parameters(), betas=(0.9, 0.98), fused=compute.can_fuse
        )

    def prepared(self, audio: Tensor, context: StepContext) -> Batch:
        random = context.random()
        return self._batch(self._examples(audio, self._sample_rate(context), random), random)

    def step(self, batch: Batch, context: StepContext) -> Metrics:
        optimiser = self.settings.optimiser
        _, measures = self._measure(batch)
        return self._update(
            MODEL,
            measures["loss"],
            measures,
            learning_rate=self._learning_rate(optimiser.learning_rate, context),
            max_norm=optimiser.max_gradient_norm,
        )

    @torch.no_grad()
    def validate(self, audio: Tensor) -> Metrics:
        # The same crops always meet the same speeds and scenes.
        random = np.random.default_rng(zlib.crc32(audio.numpy().tobytes()))
        examples = self._examples(audio, self.settings.model.sample_rate, random)
        _, measures = self._measure(self.on_device(self._batch(examples, random)))
        return {name: float(value) for name, value in measures.items()}

    def _batch(self, examples: list[Example], random: np.random.Generator) -> Batch:
        inputs = inputs_for(self.settings.model, [example.rendered for example in examples])
        return Batch(inputs, ideals_for(examples, random))

    def _sample_rate(self, context: StepContext) -> int:
        sample_rates = self.settings.examples.sample_rates
        return sample_rates[context.step % len(sample_rates)]

    def _learning_rate(self, peak: float, context: StepContext, first_step: int = 0) -> float:
        """The model's: up quickly, level, then straight down to almost nothing."""
        step, steps = context.step - first_step, context.steps - first_step
        rising, falling = (step + 1) / self.settings.optimiser.warmup, 1.5 * (1 - step / steps)
        share = max(min(rising, 1, falling), 0.01)
        return peak * share * context.learning_rate_scales.get(MODEL, 1)

    def _weight(self, loss: str) -> float:
        return float(getattr(self.settings.loss, loss))

    def _examples(
        self, audio: Tensor, sample_rate: int, random: np.random.Generator
    ) -> list[Example]:
        examples = []
        for crop in audio:
            examples.append(self._recorded(crop, sample_rate, random))
            examples += [
                scene_example(self.settings.model, sample_rate, random)
                for _ in range(self.settings.examples.scenes)
            ]
        return examples

    def _recorded(
        self,
        crop: Tensor,
        sample_rate: int,
        random: np.random.Generator,
        top_speed: float = math.inf,
    ) -> Example:
        """The crop, or a score in its place. Silence gives way to a scene."""
        model, asked = self.settings.model, self.settings.examples
        if asked.scored and random.random() < asked.scored:
            example = scored_example(
                model, sample_rate, random, top_speed=top_speed, sound_font=asked.sound_font
            )
        else:
            samples = crop[0].numpy()
            example = real_example(
                model, samples, sample_rate, random, top_speed=top_speed, restored=asked.restored
            )
        return example or scene_example(model, sample_rate, random)

    def _measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """With the output."""
        output, logits = self.module(batch.inputs)
        terms = measure(output, logits, batch.ideals)
        loss = torch.stack([self._weight(name) * term for name, term in terms.items()]).sum()
        share = gate_logits(logits).detach().sigmoid()
        # A dead gate gives every example the same blend.
        spread = share.std(0, correction=0).mean()
        return output, {"loss": loss, **terms, "short_share": share.mean(), "spread": spread}
