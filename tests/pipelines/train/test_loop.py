"""Real small runs of the workers' loop."""

import numpy as np
import pytest
import torch

from pipelines.storage import storage_path
from pipelines.train.checkpoints import Progress
from pipelines.train.recipe.schema import GanRecipe
from pipelines.train.worker import loop
from pipelines.train.worker.recovery import recovered
from tests.pipelines.train.support import make_plan, run_loop
from tsmnet.training.guard import Alarm
from tsmnet.training.learner import ComputeConfig

ONE_STAGE = "stages=[{name: only, data: fma, steps: %d}]"


@pytest.fixture(autouse=True)
def without_onednn(monkeypatch):
    """On networks this small, setting it up takes a quarter of each step."""
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)


def test_the_finetune_starts_from_the_autoencoder_and_a_fresh_discriminator(corpus, tmp_path):
    plan = make_plan(corpus, storage_path(tmp_path), "checkpoints.keep=99")
    run_loop(plan)
    saved = {
        (c.stage, c.step): plan.checkpoints.load(c).tensors for c in plan.checkpoints.listing()
    }
    pretrained, start, fresh = (
        saved[0, 20],
        saved[1, 0],
        plan.new_learner(ComputeConfig(), 1).state(),
    )
    assert start.keys() == fresh.keys()  # so the optimisers are fresh too
    for key, value in start.items():
        wanted, unwanted = (pretrained, fresh) if key.startswith("model/") else (fresh, pretrained)
        assert (value == wanted[key]).all()
        assert (value != unwanted[key]).any()


def test_a_damaged_checkpoint_falls_back_and_the_run_ends_the_same(corpus, anywhere):
    plan = make_plan(corpus, anywhere)
    expected, _ = run_loop(plan)
    file = plan.checkpoints.root / expected.listed.name
    file.write(file.read()[:-4] + b"oops")
    warnings = []
    assert plan.checkpoints.latest(warnings.append).progress.step == 10
    assert expected.listed.name in warnings[0]
    resumed, _ = run_loop(plan)
    assert all((resumed.tensors[key] == value).all() for key, value in expected.tensors.items())


def test_pruning_keeps_the_newest_the_best_and_a_way_back(corpus, tmp_path, monkeypatch):
    scores = iter([9, 5, 1, *[3] * 9])
    monkeypatch.setattr(
        loop.Validator,
        "measure",
        lambda *_: ({"stretch_distance": next(scores), "mel_distance": 1, "ar": 1}, None),
    )
    plan = make_plan(
        corpus,
        storage_path(tmp_path),
        ONE_STAGE % 50,
        "checkpoints={every: 5, keep: 2}",
        "recovery.lookback=12",
    )
    run_loop(plan)
    assert [listed.step for listed in plan.checkpoints.listing()] == [0, 10, 35, 40, 45, 50]


@pytest.mark.parametrize(
    ("kinds", "steps", "settings"),
    [
        (
            {"dominance", "slide"},
            300,
            "optimiser={learning_rate: 1e-6, discriminator_learning_rate: 2e-2}",
        ),
        ({"collapse"}, 100, "optimiser={learning_rate: 0.05}"),
    ],
)
def test_bad_settings_are_caught_rolled_back_and_finished(corpus, tmp_path, kinds, steps, settings):
    plan = make_plan(corpus, storage_path(tmp_path), ONE_STAGE % steps, settings)
    last, alarms = run_loop(plan)
    print([(event["alarm"], event["action"]) for event in alarms])
    assert alarms[0]["alarm"]["kind"] in kinds
    back_to = int(alarms[0]["action"].split()[3].rstrip(";"))
    assert back_to < max(1, alarms[0]["alarm"]["onset"] - plan.recipe.recovery.lookback)
    assert last.progress.step >= steps and not last.progress.has_diverged(plan.recipe)
    assert not last.progress.guard.suspected


@pytest.mark.parametrize(("bad_steps", "kinds"), [({45}, []), (set(range(45, 99)), ["non-finite"])])
def test_non_finite_data_never_reaches_the_weights(corpus, tmp_path, monkeypatch, bad_steps, kinds):
    real = loop.batches

    def poisoned(sources, size, first):
        for step, batch in enumerate(real(sources, size, first), first):
            yield batch * np.float32("nan") if first == 0 and step in bad_steps else batch

    monkeypatch.setattr(loop, "batches", poisoned)
    last, alarms = run_loop(make_plan(corpus, storage_path(tmp_path), ONE_STAGE % 60))
    assert [event["alarm"]["kind"] for event in alarms] == kinds
    assert all("back to step 20" in event["action"] for event in alarms)
    assert last.progress.step == 60
    assert all(np.isfinite(tensor).all() for tensor in last.tensors.values())


def test_a_dead_gate_is_caught_and_the_hybrid_finishes(corpus, tmp_path):
    settings = [
        ONE_STAGE % 24,
        "batch={size: 1, samples: 30000}",
        "validation={crops: 1, speeds: []}",
    ]
    settings += ["optimiser={learning_rate: 0.5, warmup: 1}", "loss.gate=0", "model.width=8"]
    settings += ["guard={warmup: 12, patience: 6, smoothing: 3, spread_floor: 0.003}"]
    settings += ["examples={scenes: 2}", "seed=1", "recovery.rate_factor=0.02"]
    last, alarms = run_loop(make_plan(corpus, storage_path(tmp_path), *settings, recipe="hybrid"))
    assert [event["alarm"]["kind"] for event in alarms] == ["collapse"]
    assert last.progress.step == 24 and last.progress.guard.present["spread"] > 0.003


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.full) for n in (2, 3, 4))]
)
def test_healthy_runs_raise_no_alarm(corpus, tmp_path, seed):
    settings = [f"seed={seed}", "stages.0.steps=90", "stages.1.steps=90", "checkpoints.every=90"]
    last, alarms = run_loop(make_plan(corpus, storage_path(tmp_path), *settings))
    assert (alarms, last.progress.total_step) == ([], 180)


@pytest.mark.parametrize(
    ("onset", "scales"), [(500, [1 / 2, 1 / 8, 1 / 64]), (9000, [1 / 2, 1 / 4, 1 / 8])]
)
def test_trouble_that_comes_straight_back_is_met_with_larger_cuts(corpus, tmp_path, onset, scales):
    plan = make_plan(corpus, storage_path(tmp_path), "recovery={}")
    learner, progress, found = plan.new_learner(ComputeConfig(), 0), Progress(), []
    for turn in (1, 2, 3):
        alarm = Alarm("slide", turn * onset, turn * onset + 100, "")
        progress, _ = recovered(learner, Progress(), progress, alarm, plan.recipe)
        found.append(progress.rate_scales)
    assert found == [{"discriminator": scale, "model": 1} for scale in scales]


def test_a_slide_at_a_stages_end_is_settled_and_rolled_back(corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(GanRecipe, "undecided_loss", 99)  # any loss is low
    guard = "guard={warmup: 0, slide_patience: 2}"
    settings = [ONE_STAGE % 20, guard, "recovery={max_tries: 0, lookback: 0}"]
    settings.append("optimiser.learning_rate=1.0e-30")
    last, [event] = run_loop(make_plan(corpus, storage_path(tmp_path), *settings))
    assert [event["alarm"][key] for key in ("kind", "onset", "step")] == ["slide", 10, 30]
    assert last.progress.step == 0
