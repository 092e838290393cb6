"""Measures a learner on the same held-out audio every time, and stretches a sample."""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch

from pipelines.data.snapshots import Split
from pipelines.train.checkpoints import Progress, Scores
from pipelines.train.journal import pack_audio
from pipelines.train.recipe.schema import Batches, Recipe
from pipelines.train.worker.crops import CropSource, batches
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.base import StretchModel
from tsmnet.models.loading import build_model, load_model
from tsmnet.quality.hits import grain_loss
from tsmnet.quality.spectra import pitch_error, spectral_distance
from tsmnet.quality.statistics import estimate
from tsmnet.stretch.streaming import stretch_array
from tsmnet.training.learner import Learner, Metrics

CLIP_SECONDS = 3
CLIP_SPEEDS = (0.8, 1.5, 0.5, 2.0)  # the clips take them in turn
BASELINE = "wsola"
Draw = Callable[[int, int], np.ndarray]  # (count, samples) -> (count, 1, samples)


def held_out(splits: Sequence[Split], sample_rate: int | None = None) -> Draw:
    def draw(count: int, samples: int) -> np.ndarray:
        plain = Batches(samples=samples, min_gain=1, max_gain=1)
        sources = [
            CropSource(split, plain, [index], sample_rate=sample_rate)
            for index, split in enumerate(splits)
        ]
        return next(batches(sources, count, 0))

    return draw


class Validator:
    def __init__(self, recipe: Recipe, draw: Draw) -> None:
        self._recipe = recipe
        self._crops = torch.from_numpy(draw(recipe.validation.crops, recipe.batch.samples))
        self._clips = draw(recipe.validation.clips, CLIP_SECONDS * recipe.model.sample_rate)
        self._sample = max(self._clips, key=np.std)

    def measure(self, learner: Learner) -> tuple[Metrics, Scores | None]:
        parts = self._crops.split(self._recipe.batch.size)
        results = [learner.validate(part) for part in parts]
        sizes = [len(part) for part in parts]
        own = {k: float(np.average([r[k] for r in results], weights=sizes)) for k in results[0]}
        stretched, scores = self._measure_stretched(_exported(learner), "stretch")
        return own | stretched | self._baseline, scores

    def scores(self, learner: Learner) -> Scores | None:
        return self._measure_stretched(_exported(learner), "stretch")[1]

    @cached_property
    def _baseline(self) -> Metrics:
        return self._measure_stretched(load_model(BASELINE), BASELINE)[0]

    def _measure_stretched(self, model: StretchModel, name: str) -> tuple[Metrics, Scores | None]:
        """A wrong level or a delay counts, because a model can learn to avoid both."""
        sample_rate = self._recipe.model.sample_rate
        distances = list[float]()
        errors, grains = [], []
        for clip, speed in zip(self._clips, itertools.cycle(CLIP_SPEEDS)):
            output = stretch_array(model, clip, LinearMap.constant(speed), sample_rate)
            if not np.isfinite(output).all():
                return {f"{name}_distance": math.nan, f"{name}_pitch_error": math.nan}, None
            distances.append(spectral_distance(clip, output, speed, sample_rate, lag=0))
            errors.append(pitch_error(clip, output, speed, sample_rate, lag=0))
            grains += [grain_loss(clip, output, speed, sample_rate)] if speed < 1 else []
        clips = hashlib.blake2b(self._clips.tobytes(), digest_size=8).hexdigest()
        return {
            f"{name}_distance": float(np.mean(distances)),
            f"{name}_pitch_error": float(np.mean(errors)),
            f"{name}_grain_lost": float(np.mean(grains)),
        }, Scores(clips=clips, distances=tuple(distances), grain_losses=tuple(grains))

    def samples(self, learner: Learner) -> dict[str, str]:
        """Packed audio by name."""
        model = _exported(learner)
        sample_rate = self._recipe.model.sample_rate
        clips = {"original": self._sample}
        for speed in self._recipe.validation.speeds:
            clips[f"speed-{speed:g}"] = stretch_array(
                model, self._sample, LinearMap.constant(speed), sample_rate
            )
        return {name: pack_audio(audio[0], sample_rate) for name, audio in clips.items()}


def _exported(learner: Learner) -> StretchModel:
    """The model as users will run it."""
    return build_model(learner.config.model_dump(), learner.weights(), learner.compute.device)


def changes(scores: Scores, progress: Progress) -> Metrics:
    """Since the stage began, and since the run did."""
    found: Metrics = {}
    if start := progress.start:
        found |= _paired("stretch_change", scores.distances, start.distances)
        found |= _paired("grain_change", scores.grain_losses, start.grain_losses)
    if (origin := progress.origin) and origin.clips == scores.clips:
        found |= _paired("run_change", scores.distances, origin.distances)
    return found


def _paired(name: str, now: Sequence[float], before: Sequence[float]) -> Metrics:
    """With its 95% margin over the clips."""
    if len(now) != len(before) or not before:
        return {}
    change = estimate(np.subtract(now, before))
    margin = {f"{name}_margin": change.margin} if math.isfinite(change.margin) else {}
    return {name: change.mean} | margin
