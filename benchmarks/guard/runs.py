"""The runs of the set, and the real training loop without Ray around it."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from jobs.train import RECIPES
from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import Split
from pipelines.storage import StoragePath
from pipelines.train.checkpoints import Progress
from pipelines.train.recipe.reading import load_recipe
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.loop import Plan, Trainer
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.training.gan import DISCRIMINATOR
from tsmnet.training.learner import MODEL, ComputeConfig

RECIPE = Path(__file__).with_name("recipe.yaml")
UNGUARDED = "guard.warmup=1000000"
PRETRAINED = "a1"  # what the finetunes start from
NO_MATCHING = "loss.feature_matching=0"
WIDE = "discriminator={width: 16, max_width: 128, layers: 3}"


@dataclass(frozen=True)
class Run:
    corpus: str
    seed: int
    learning_rate: float
    discriminator_learning_rate: float
    settings: tuple[str, ...] = ()
    is_finetune: bool = False
    start: str | None = None  # the healthy run that it goes on from, for as long again
    scales: tuple[float, float] = (1, 1)  # of the two rates, from there on

    def recipe(self, *more: str) -> Recipe:
        own = [
            f"seed={self.seed}",
            f"optimiser.learning_rate={self.learning_rate}",
            f"optimiser.discriminator_learning_rate={self.discriminator_learning_rate}",
        ]
        return load_recipe(str(RECIPE), [*own, *self.settings, *more], RECIPES)


# The thresholds were chosen on these.
RUNS = {
    "a1": Run("orchestra", 1, 5e-4, 2e-4),
    "a2": Run("music", 2, 1e-6, 2e-2),
    "a3": Run("music", 3, 1e-4, 1e-4),
    "a4": Run("speech", 4, 3e-4, 1e-3),
    "a5": Run("music", 5, 1e-4, 5e-3, is_finetune=True),
    "a6": Run("speech", 6, 1e-4, 5e-4, ("loss.feature_matching=1",), is_finetune=True),
    "a7": Run("music", 7, 3e-3, 3e-3),
    "a8": Run("music", 8, 2e-2, 2e-4),
    "a9": Run("orchestra", 9, 3e-6, 1e-2),
    "a10": Run("speech", 10, 1e-5, 5e-3),
    "a11": Run("music", 11, 2e-4, 2e-3, (NO_MATCHING,)),
    "a12": Run("music", 12, 1e-6, 1e-2, is_finetune=True),
    "b1": Run("speech", 21, 5e-4, 2e-4),
    "b2": Run("orchestra", 22, 1e-4, 1e-4),
    "b3": Run("orchestra", 23, 1e-5, 5e-3),
    "b4": Run("speech", 24, 1e-5, 2e-3, (WIDE,), is_finetune=True),
    "b5": Run("speech", 25, 1e-6, 2e-2),
    "b6": Run("music", 26, 2e-6, 1e-2),
    "b7": Run("orchestra", 27, 1e-6, 5e-3),
    "b8": Run("speech", 28, 4e-3, 1e-3),
    "b9": Run("orchestra", 29, 5e-2, 2e-4),
    "b10": Run("orchestra", 30, 2e-4, 2e-3, (NO_MATCHING,)),
    "b11": Run("music", 31, 2e-4, 2e-3, ("loss.mel=15",)),
    "b12": Run("speech", 32, 1e-6, 1e-2, is_finetune=True),
}
STARTS = {
    "music": Run("music", 41, 3e-4, 3e-4),
    "speech": Run("speech", 42, 3e-4, 1e-3),
    "orchestra": Run("orchestra", 43, 5e-4, 2e-4),
}


def later(start: str, model: float, discriminator: float, *settings: str) -> Run:
    settings = ("stages.0.steps=2400", *settings)
    return replace(STARTS[start], start=start, scales=(model, discriminator), settings=settings)


# Meant to level off, or to fail late. They were recorded after the rules were fixed.
RUNS |= {
    "c1": later("music", 0.003, 1),
    "c2": later("music", 1, 100),
    "c3": later("music", 1, 10, NO_MATCHING),
    "c4": later("speech", 0.003, 3),
    "c5": later("speech", 10, 1),
    "d1": later("orchestra", 0.003, 5),
    "d2": later("orchestra", 1, 200),
    "d3": later("orchestra", 1, 0.01, NO_MATCHING),
    "d4": later("speech", 0.3, 30, "loss.feature_matching=0.1"),
    "d5": later("speech", 0, 1),
}


def _run(name: str) -> Run:
    return (RUNS | STARTS)[name]


def plan_of(name: str, corpora: StoragePath, work: StoragePath, *settings: str) -> Plan:
    corpus = Corpus.open(corpora / _run(name).corpus)
    training, validation = ({"audio": Split.of(corpus, s)} for s in ("train", "validation"))
    return Plan(_run(name).recipe(*settings), work / name, training, validation)


def train(name: str, corpora: StoragePath, work: StoragePath, *, guarded: bool) -> Plan:
    """Goes on from what `work` already holds."""
    torch.set_num_threads(1)
    folder = work / "guarded" if guarded else work
    plan = plan_of(name, corpora, folder, *([] if guarded else [UNGUARDED]))
    if (start := _run(name).start) and not plan.checkpoints.listing():
        shutil.copytree(train(start, corpora, work, guarded=guarded).out.url, plan.out.url)
        last = plan.checkpoints.latest(print)
        scales = dict(zip((MODEL, DISCRIMINATOR), _run(name).scales, strict=True))
        progress = last.progress.model_copy(update={"rate_scales": scales})
        plan.checkpoints.save(plan.checkpoints.next_serial(), progress, last.tensors)
    if not plan.checkpoints.listing():
        learner = plan.new_learner(ComputeConfig(), 0)
        if _run(name).is_finetune:
            pretrained = train(PRETRAINED, corpora, work, guarded=False)
            learner.load_weights(pretrained.checkpoints.latest(print).model_weights)
        plan.checkpoints.save(1, Progress(), learner.state())
    Trainer(plan, ProcessGroup(), torch.device("cpu")).run()
    return plan
