"""A recipe that trains in seconds, and the real loop without Ray around it."""

import torch

from jobs.train import RECIPES
from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import Split
from pipelines.storage.formats import Format
from pipelines.storage.tables import write_document
from pipelines.train.checkpoints import Progress
from pipelines.train.journal import read_events
from pipelines.train.recipe.reading import load_recipe
from pipelines.train.worker.loop import Plan, Trainer
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.training.learner import ComputeConfig

QUICK = [
    "model.strides=[2,4,4]",
    "discriminator={width: 4, max_width: 16, layers: 2}",
    "batch={size: 4, samples: 512}",
    "stages.0.steps=20",
    "stages.1.steps=20",
    "checkpoints.every=10",
    "validation={crops: 4, clips: 1, speeds: [1.5], samples_every: 1000}",
]
HOPELESS = [
    "optimiser.learning_rate=1e38",
    "recovery.max_tries=0",
    "guard={warmup: 2, patience: 2}",
]


def train_words(corpus, out, *overrides):
    data = ["--data", f"musicnet={corpus}", "--data", f"fma={corpus}"]
    settings = [word for override in [*QUICK, *overrides] for word in ("--set", override)]
    return ["train", "tiny", *data, "--out", out, *settings]


def make_plan(corpus, out, *overrides, recipe="tiny"):
    splits = dict.fromkeys(["musicnet", "fma"], Split.of(Corpus.open(corpus), "train"))
    overrides = [*QUICK, *overrides] if recipe == "tiny" else overrides
    plan = Plan(load_recipe(recipe, overrides, RECIPES), out, splits, splits)
    if not plan.checkpoints.listing():
        plan.checkpoints.save(1, Progress(), plan.new_learner(ComputeConfig(), 0).state())
        stored = {"mlflow_run": None, "corpora": {}, "recipe": plan.recipe.model_dump(mode="json")}
        write_document(out / "run.json", stored, Format.RUN)
    return plan


def run_loop(plan):
    """The last checkpoint, and the alarms on the way."""
    Trainer(plan, ProcessGroup(), torch.device("cpu")).run()
    events = [e for entry in plan.journal.walk() for e in read_events(plan.journal / entry.name)]
    return plan.checkpoints.latest(print), [event for event in events if event["kind"] == "alarm"]
