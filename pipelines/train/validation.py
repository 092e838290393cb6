"""Measures a learner on the same held-out crops every time, and stretches a sample."""

from collections.abc import Sequence

import numpy as np
import torch

from pipelines.train.crops import CropSource, Split, batches
from pipelines.train.journal import pack_audio
from pipelines.train.recipe import Recipe
from tsmnet.models.loading import build_model
from tsmnet.streaming import stretch_array
from tsmnet.timemap import TimeMap
from tsmnet.training.learner import Learner, Metrics

SAMPLE_SECONDS, SAMPLE_CANDIDATES = 3, 4


class Validator:
    def __init__(self, recipe: Recipe, splits: Sequence[Split]) -> None:
        self._recipe = recipe
        plain = recipe.batch.model_copy(update={"min_gain": 1.0, "max_gain": 1.0})
        sources = [CropSource(split, plain, [index]) for index, split in enumerate(splits)]
        self._crops = torch.from_numpy(next(batches(sources, recipe.validation.crops, 0)))
        long = plain.model_copy(update={"samples": SAMPLE_SECONDS * recipe.model.sample_rate})
        candidates = next(batches([CropSource(splits[0], long, [0])], SAMPLE_CANDIDATES, 0))
        self._sample = max(candidates, key=np.std)

    def measure(self, learner: Learner) -> Metrics:
        parts = self._crops.to(learner.machine.device).split(self._recipe.batch.size)
        results, sizes = [learner.validate(part) for part in parts], [len(part) for part in parts]
        return {k: float(np.average([r[k] for r in results], weights=sizes)) for k in results[0]}

    def samples(self, learner: Learner) -> dict[str, str]:
        """Packed audio by name, made as users will make it: by the exported model."""
        model = build_model(learner.config.model_dump(), learner.weights(), learner.machine.device)
        rate, clips = self._recipe.model.sample_rate, {"original": self._sample}
        for speed in self._recipe.validation.speeds:
            clips[f"speed-{speed:g}"] = stretch_array(
                model, self._sample, TimeMap.constant(speed), rate
            )
        return {name: pack_audio(audio[0], rate) for name, audio in clips.items()}
