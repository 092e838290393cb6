import numpy as np
import torch

from pipelines.data.demo import tune
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.training.hybrid import examples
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


def test_a_restored_pairs_truth_is_the_real_audio_at_the_outputs_moments(monkeypatch):
    monkeypatch.setattr(examples, "draw_speed", lambda _: 0.6)
    random = np.random.default_rng(0)
    pair = examples.real_example(
        HybridConfig(), crops([0])[0, 0].numpy(), 22050, random, restored=1
    )
    truth, short = (np.square(one).reshape(-1, 128).sum(1) for one in (pair.truth, pair.short))
    truth, short = truth - truth.mean(), short - short.mean()
    assert np.correlate(truth, short, "full").argmax() == len(truth) - 1
    assert np.corrcoef(truth, short)[0, 1] > 0.7 and not pair.instruments
