import shutil

import numpy as np
import pytest
import torch

from pipelines.data.demo import tune
from tsmnet.errors import TsmnetError
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.training.hybrid import examples
from tsmnet.training.hybrid.learner import HybridLearner
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig, StepContext

SMALL = {"model": {"sample_rate": 8000, "width": 8}, "examples": {"sample_rates": [8000]}}
STEPS = 60
needs_fluidsynth = pytest.mark.skipif(not shutil.which("fluidsynth"), reason="needs fluidsynth")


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
    monkeypatch.setattr(examples, "draw_speed", lambda *_: 0.6)
    random = np.random.default_rng(0)
    pair = examples.real_example(
        HybridConfig(), crops([0])[0, 0].numpy(), 22050, random, restored=1
    )
    truth, short = (np.square(one).reshape(-1, 128).sum(1) for one in (pair.truth, pair.short))
    truth, short = truth - truth.mean(), short - short.mean()
    assert np.correlate(truth, short, "full").argmax() == len(truth) - 1
    assert np.corrcoef(truth, short)[0, 1] > 0.7 and not pair.instruments


@needs_fluidsynth
@pytest.mark.parametrize("speed", [0.5, 1.5])
def test_a_scores_truth_has_its_notes_at_the_outputs_moments_and_pitches(monkeypatch, speed):
    monkeypatch.setattr(examples, "draw_speed", lambda *_: speed)
    pairs = [
        examples.scored_example(HybridConfig(), 22050, np.random.default_rng(seed))
        for seed in range(3)
    ]
    truth, short = (
        np.concatenate([getattr(pair, name) for pair in pairs]) for name in ("truth", "short")
    )

    def rises(audio):
        levels = np.log(np.square(np.diff(audio, prepend=0)).reshape(-1, 128).sum(1) + 1e-6)
        return np.diff(levels).clip(0)

    lag = np.correlate(rises(truth), rises(short), "full").argmax() - len(rises(truth)) + 1
    assert abs(lag) <= 1
    spectra = (np.abs(np.fft.rfft(one.reshape(-1, 2048))).mean(0) for one in (truth, short))
    assert np.corrcoef(*spectra)[0, 1] > 0.95


def scored_batch(**examples):
    settings = HybridSettings.model_validate(SMALL | {"examples": {"scored": 1, **examples}})
    return HybridLearner(settings, ComputeConfig(), 0).prepared(crops([0]), StepContext(0, 1))


@needs_fluidsynth
def test_scores_are_drawn_alike_each_time_and_a_bad_sound_font_is_named(tmp_path):
    assert torch.equal(scored_batch().ideals.magnitudes[512], scored_batch().ideals.magnitudes[512])
    with pytest.raises(TsmnetError, match=r"examples\.sound_font.*missing\.sf2"):
        scored_batch(sound_font=str(tmp_path / "missing.sf2"))


def test_scores_without_fluidsynth_are_refused_by_name(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(TsmnetError, match="needs the program fluidsynth"):
        scored_batch()
