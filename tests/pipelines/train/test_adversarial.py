"""The hybrid's adversarial stage, in real small runs of the workers' loop."""

import numpy as np
import pytest
import torch

from jobs.train import RECIPES
from pipelines.storage import storage_path
from pipelines.train.driver.display import describe_result
from pipelines.train.recipe.reading import load_recipe
from pipelines.train.worker import loop
from tests.pipelines.train.support import make_plan, run_loop
from tsmnet.training.hybrid.module import HybridModule

SMALL = [
    "batch={size: 1, samples: 30000}",
    "examples={scenes: 0, sample_rates: [8000]}",
    "validation={crops: 1, clips: 1, speeds: []}",
    "model.width=8",
]


def small_plan(corpus, out, steps, *settings):
    stages = f"stages=[{{name: only, data: fma, steps: {steps}, adversarial: true}}]"
    return make_plan(corpus, storage_path(out), stages, *SMALL, *settings, recipe="hybrid")


def differing(first, second):
    return {key.split("/")[0] for key, value in first.items() if (value != second[key]).any()}


def test_a_stage_without_data_goes_on_with_that_of_the_one_before():
    first, second = load_recipe("hybrid", ["stages.0.data=[mine, more]"], RECIPES).stages
    assert first.data == second.data == ("mine", "more")
    assert (first.adversarial, second.adversarial) == (False, True)


def test_the_discriminator_learns_alone_at_first_and_then_moves_the_model(corpus, tmp_path):
    def checkpoints(weight):
        settings = [f"adversary.weight={weight}", "checkpoints={every: 2, keep: 9}"]
        plan = small_plan(corpus, tmp_path / str(weight), 6, *settings)
        run_loop(plan)
        return {c.step: plan.checkpoints.load(c).tensors for c in plan.checkpoints.listing()}

    heeded, unheeded = checkpoints(5), checkpoints(0)
    assert differing(heeded[0], heeded[2]) == {"discriminator"}
    assert not differing(heeded[2], unheeded[2])
    assert "model" in differing(heeded[4], unheeded[4])


@pytest.mark.parametrize("killed_at", [3, 7])
def test_a_killed_run_resumes_bit_for_bit(corpus, tmp_path, monkeypatch, killed_at):
    expected, _ = run_loop(small_plan(corpus, tmp_path / "whole", 9, "checkpoints.every=2"))
    plan, real = small_plan(corpus, tmp_path / "killed", 9, "checkpoints.every=2"), loop.observe

    def dying(guard, *others):
        if guard.steps == killed_at:
            raise KeyboardInterrupt
        return real(guard, *others)

    with monkeypatch.context() as fault, pytest.raises(KeyboardInterrupt):
        fault.setattr(loop, "observe", dying)
        run_loop(plan)
    assert plan.checkpoints.latest(print).progress.step == killed_at - 1
    resumed, _ = run_loop(plan)
    assert resumed.tensors.keys() == expected.tensors.keys()
    assert not differing(resumed.tensors, expected.tensors)


def test_a_dominant_discriminator_is_caught_and_rolled_back(corpus, tmp_path, monkeypatch):
    # A model that stutters and hardly learns, against a quick discriminator.
    def stuttering(self, batch, plain=HybridModule.forward):
        output, logits = plain(self, batch)
        return output * (torch.arange(output.shape[1]) % 200 < 120), logits

    monkeypatch.setattr(HybridModule, "forward", stuttering)
    settings = ["adversary={learning_rate: 1e-9, discriminator_learning_rate: 3e-3}"]
    # A batch of one has no spread.
    settings += ["guard={warmup: 10, patience: 3, smoothing: 5, spread_floor: 0}"]
    plan = small_plan(corpus, tmp_path, 90, *settings, "recovery.rate_factor=0.001")
    last, alarms = run_loop(plan)
    assert [event["alarm"]["kind"] for event in alarms] == ["dominance"]
    assert "back to step 0" in alarms[0]["action"]
    assert last.progress.rate_scales == {"discriminator": 0.001}
    assert last.progress.step == 90 and not last.progress.guard.suspected
    assert all(np.isfinite(tensor).all() for tensor in last.tensors.values())


def test_the_run_is_judged_as_a_whole_and_this_stage_by_its_grain(corpus, tmp_path):
    stages = (
        "[{name: a, data: musicnet, steps: 2}, {name: b, data: fma, steps: 2, adversarial: true}]"
    )
    harmful = ["adversary.learning_rate=1", "optimiser.warmup=1", "validation.clips=4"]
    plan = small_plan(corpus, tmp_path, 0, f"stages={stages}", *harmful)
    last, _ = run_loop(plan)
    first, second = last.progress.ended[0], last.progress.validated.measures
    assert second["stretch_change"] > 0 and last.progress.best[1].serial == last.listed.serial
    assert second["run_change"] == pytest.approx(first["stretch_change"] + second["stretch_change"])
    whole, plain, adversarial = describe_result(last.progress, plan.recipe).split(". In ")
    assert f"{second['run_change']:+.3f} ± " in whole and whole.endswith("over the whole run")
    assert plain.startswith("a: ") and f"{first['stretch_change']:+.3f}" in plain
    assert f"grain lost {second['grain_change']:+.3f}" in adversarial
