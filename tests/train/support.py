"""A recipe that trains in seconds, and the real loop without Ray around it."""

import torch

from jobs.train import RECIPES
from pipelines.corpus import Corpus
from pipelines.train.checkpoints import Progress
from pipelines.train.crops import Split
from pipelines.train.journal import read_events
from pipelines.train.loop import Plan, Trainer
from pipelines.train.recipe_file import load_recipe
from pipelines.train.team import Team
from tsmnet.training.learner import Machine

QUICK = [
    "model.strides=[2,4,4]",
    "discriminator={width: 4, max_width: 16, layers: 2}",
    "batch={size: 4, samples: 512}",
    "stages.0.steps=20",
    "stages.1.steps=20",
    "checkpoints.every=10",
    "validation={crops: 4, speeds: [1.5], samples_every: 1000}",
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
        plan.checkpoints.save(1, Progress(), plan.new_learner(Machine(), 0).state())
    return plan


def run_loop(plan):
    """The last checkpoint, and the alarms on the way."""
    Trainer(plan, Team(), torch.device("cpu")).run()
    events = [e for entry in plan.journal.walk() for e in read_events(plan.journal / entry.name)]
    return plan.checkpoints.latest(print), [event for event in events if event["kind"] == "alarm"]
