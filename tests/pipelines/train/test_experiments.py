"""Settings that do nothing, dry runs, and sweeps."""

import json
import signal

import numpy as np
import pytest
import torch

from jobs.train import RECIPES
from pipelines.data.demo import tune
from pipelines.status import run_facts
from pipelines.storage import storage_path
from pipelines.tracking import runs
from pipelines.train.checkpoints import Scores
from pipelines.train.recipe.checks import idle_settings
from pipelines.train.recipe.reading import flatten, load_recipe
from pipelines.train.sweep.grid import combinations
from tests.pipelines.train.support import HOPELESS, train_words
from tests.support.processes import kill_job, output_of, started, wait_for
from tsmnet.errors import UsageError
from tsmnet.training.learner import ComputeConfig, StepContext


def test_a_dry_run_shows_the_stages_and_writes_nothing(tsmnet, corpus, tmp_path):
    assert "needs --data fma=DEST" in tsmnet("train", "hybrid-large", "--dry-run").out
    words = ["train", "hybrid", "--data", corpus, "--out", tmp_path / "run", "--dry-run"]
    shown = tsmnet(*words, "--set", "stages.1.steps=7", "--sweep", "seed=1,2")
    lines = [" ".join(line.split()) for line in shown.out.splitlines()]
    assert {"stages.1 adversarial 7 yes music speech", "model.width=32", "seed=2"} <= set(lines)
    assert f"data music: {corpus} (train " in shown.out
    assert shown.err == "" and not any(tmp_path.iterdir())
    assert "--out RUN" in tsmnet("train", "hybrid", status=2).err


def test_a_setting_that_does_nothing_is_named(tsmnet, tmp_path):
    (tmp_path / "mine.yaml").write_text("base: finetune\noptimiser: {learning_rate: 1}\n")
    words = ["train", tmp_path / "mine.yaml", "--dry-run", "--set", "model.gate.window=512"]
    told = tsmnet(*words, "--set", "model.width=64").err.splitlines()
    assert [line.split()[1] for line in told] == ["optimiser.learning_rate", "model.width"]
    assert "adversary.learning_rate" in told[0] and "start_from=null" in told[1]
    scratch = tsmnet(*words, "--set", "model.width=64", "--set", "start_from=null")
    assert "model.width=64" in scratch.out and "model.width" not in scratch.err
    assert "no effect" in tsmnet(*words, "--sweep", "model.width=32,64", status=2).err
    both = tsmnet(*words, "--sweep", "stages.0.adversarial=true,false").err
    assert "optimiser.learning_rate has no effect in 1 of the 2 runs" in both


@pytest.mark.full
@pytest.mark.parametrize("adversarial", [False, True])
def test_a_hybrids_step_depends_on_just_the_keys_that_are_not_called_idle(adversarial):
    base = [
        f"stages=[{{name: a, data: b, steps: 30, adversarial: {adversarial}}}]",
        "model.width=4",
    ]
    base += ["examples={scenes: 12, sample_rates: [8000]}", "adversary.head_start=1"]
    audio = tune(np.random.default_rng(0), drums=True, voice=True).astype("f4")

    def after_a_step(*settings):
        learner = load_recipe("hybrid", [*base, *settings], RECIPES).learner(ComputeConfig(), 0)
        context = StepContext(2, 30, (1,))
        learner.step(learner.prepared(torch.tensor(audio).expand(3, 1, -1), context), context)
        return [one.tobytes() for one in learner.state().values()]

    recipe, usual = load_recipe("hybrid", base, RECIPES), after_a_step()
    settings = flatten(recipe.model_dump(mode="json", include={"optimiser", "adversary", "loss"}))
    same = {key for key, value in settings.items() if after_a_step(f"{key}={value * 2}") == usual}
    assert same == idle_settings(settings, recipe, recipe).keys()


def test_combinations_get_safe_names():
    grid = combinations(["seed=1, 2", "model.strides=[2,4],[4, 4]", "start_from=models:/a@b"])
    assert len(grid) == 4
    assert grid["model.strides=_4_4,seed=2,start_from=models_a_b"] == {
        "seed": "2",
        "model.strides": "[4, 4]",
        "start_from": "models:/a@b",
    }
    for bad in (["seed"], ["seed=1,1"], ["a=1", "a=2"], ["a=[1"], [f"{k}=1,2,3" for k in "abcdef"]):
        with pytest.raises(UsageError, match="--sweep"):
            combinations(bad)


def test_runs_are_ranked_in_pairs_and_seeds_show_the_noise():
    clips = np.array([1, 5, 2, 9.0])
    gaps = {"a1": 0, "a2": 0.1, "b1": 0.05, "c1": 0.3, "d1": [2, -2, 2, -1], "e1": -1}
    scores = {
        name: Scores(clips=str(name == "e1"), distances=tuple(clips + gap), grain_losses=())
        for name, gap in gaps.items()
    }
    found = [{"name": name, "swept": {"key": name[0], "seed": name[1]}} for name in gaps]
    run_facts._rank(found, scores)
    assert [(run.get("rank"), run.get("within_noise")) for run in found] == [
        *((1, None), (3, True), (2, True), (5, False), (4, True), (None, None))
    ]


@pytest.mark.full
def test_a_sweep_that_is_stopped_and_killed_resumes_and_is_ranked(
    tsmnet, corpus, tmp_path, ray_cluster
):
    def status():
        return json.loads(tsmnet("status", out, "--json").out)

    def has_saved(name, pattern):
        return any((out / name).glob(f"checkpoints/*{pattern}*"))

    out, names = tmp_path / "sweep", ["seed=1", "seed=2"]
    settings = ["name=swept", "stages.0.steps=100", "stages.1.steps=150", "validation.clips=3"]
    words = [*train_words(corpus, out, *settings, "checkpoints.every=20"), "--sweep", "seed=1,2"]
    with started(*words, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: all(has_saved(one, "step20") for one in names), "both", alive=job)
        job.send_signal(signal.SIGTERM)
        assert job.wait(90) == 130 and output_of(job).count("Saving a checkpoint") == 2
    assert [run["state"] for run in status()["runs"]] == ["stopped"] * 2
    with started(*words, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: has_saved("seed=1", "stage1-step20"), "the finetuning", alive=job)
        kill_job(job)
    assert "within the noise" in tsmnet(*words).out
    facts = status()
    assert (facts["state"], facts["keys"]) == ("finished", ["seed"])
    assert [run["rank"] for run in facts["runs"]] == [1, 2]
    assert {run["registered"] for run in facts["runs"]} == {"models:/swept/1", "models:/swept/2"}
    for name in names:
        own = json.loads((out / name / "run.json").read_text())["mlflow_run"]
        assert runs.client().get_parent_run(own).info.run_id == facts["mlflow_run"]
    tsmnet(*train_words(corpus, tmp_path / "alone", *settings, "checkpoints.every=20", "seed=2"))
    weights = [
        storage_path(run / "model/model.safetensors")
        for run in (out / "seed=2", tmp_path / "alone")
    ]
    assert weights[0].read() == weights[1].read()
    assert "is a sweep" in tsmnet(*words[:-2], status=2).err


@pytest.mark.full
def test_a_diverged_run_ends_no_other_on_the_embedded_ray(corpus, tmp_path):
    words = train_words(corpus, tmp_path, *HOPELESS[1:], "guard.spread_floor=0.001")
    with started(*words, "--sweep", "optimiser.learning_rate=1.0e+38,1.0e-4", "--json") as job:
        assert job.wait(300) == 3, output_of(job)
        [result] = (json.loads(one) for one in output_of(job).splitlines() if one[:1] == "{")
    assert [run["state"] for run in result["runs"]] == ["finished", "diverged"]
    assert result["registered"] == result["runs"][0]["registered"] is not None
