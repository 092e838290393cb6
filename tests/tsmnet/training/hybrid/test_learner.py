import numpy as np
import torch

from pipelines.data.demo import tune
from tsmnet.training.hybrid.learner import HybridLearner
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig, StepContext

SMALL = {"model": {"sample_rate": 8000, "width": 8}, "examples": {"sample_rates": [8000]}}
STEPS = 60


def crops(seeds):
    tunes = [tune(np.random.default_rng(seed), drums=True, voice=seed % 2) for seed in seeds]
    return torch.from_numpy(np.stack(tunes).astype("f4"))[:, None, :40_000]


def test_the_hybrid_learns_what_carries_over_to_other_audio():
    settings = SMALL | {"optimiser": {"warmup": 4, "learning_rate": 0.02}}
    # The default weights stress the distance, most of which no model can remove.
    settings["loss"] = dict.fromkeys(("waveform", "onsets", "pre_echo", "peaks", "hits"), 0)
    settings["loss"] |= {"mel_distance": 3, "purity": 0.03, "gate": 0.2, "texture": 0}
    learner = HybridLearner(HybridSettings.model_validate(settings), ComputeConfig(), 0)
    training, held_out = crops(range(4)), crops(range(10, 18))
    before = learner.validate(held_out)
    for step in range(STEPS):
        context = StepContext(step, STEPS)
        learner.step(learner.prepared(training[step % 3 :][:2], context), context)
    after = learner.validate(held_out)
    assert after["loss"] < 0.9 * before["loss"]
    assert after["mel_distance"] < 0.95 * before["mel_distance"]
    assert after["spread"] > 5 * before["spread"]  # the gate has begun to tell sounds apart
