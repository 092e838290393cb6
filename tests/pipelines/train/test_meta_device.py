"""Every recipe's step on torch's meta device, which stands in for a GPU that holds no numbers."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tsmnet
from jobs.train import RECIPES
from pipelines.data.demo import tune
from pipelines.train.recipe.reading import load_recipe
from pipelines.train.recipe.schema import GanRecipe
from tsmnet.training.learner import ComputeConfig, StepContext

pytestmark = pytest.mark.skipif(torch.__version__ < "2.13", reason="weight norm's meta gradient")
NARROW = ["model.width=2", "discriminator={width: 4, max_width: 16, layers: 2}"]


class OnHost(TorchDispatchMode):
    """Notes each operation that has a tensor on the CPU."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, operation, _, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        tensors = (one for one in tree_leaves((arguments, options, result)) if torch.is_tensor(one))
        # Adam's count of steps, and Python's numbers, are tensors without axes.
        if any(one.device.type == "cpu" and one.ndim and one.numel() for one in tensors):
            self.operations.append(str(operation))
        return result


@pytest.mark.parametrize("name", sorted(file.stem for file in RECIPES.glob("*.yaml")))
def test_a_step_stays_on_its_device_and_reads_back_only_what_it_logs(name, monkeypatch):
    recipe = load_recipe(name, [], RECIPES)
    if isinstance(recipe, GanRecipe):
        recipe = load_recipe(name, [*NARROW, "loss={mel: 1, stretch: 1}"], RECIPES)
    audio = tune(np.random.default_rng(0), drums=True, voice=True)[: recipe.batch.samples]
    crops, read = torch.tensor(audio, dtype=torch.float32).expand(2, 1, -1), []
    # Any other way of reading a number fails on this device.
    monkeypatch.setattr(torch.Tensor, "tolist", lambda one: read.append(len(one)) or [1] * len(one))
    kinds = {getattr(stage, "adversarial", None): at for at, stage in enumerate(recipe.stages)}
    for is_adversarial, stage in kinds.items():
        learner = recipe.learner(ComputeConfig(torch.device("meta")), 0, stage)
        for step in (0, 1) if is_adversarial else (1,):  # the discriminator's head start, and after
            context = StepContext(step, 3)
            batch = learner.on_device(learner.prepared(crops, context))
            learner.step(batch, context)  # which also puts its tables there, once
            read.clear()
            with OnHost() as host:
                metrics = learner.step(batch, context)
            assert host.operations == []
            assert sum(read) == (len(metrics) - 1) * (6 if step == 0 else 1)


def test_no_gradient_is_written_by_hand():
    sources = (file.read_text() for file in Path(tsmnet.__file__).parent.rglob("*.py"))
    assert not any("def backward" in text or "register_autograd" in text for text in sources)
