"""From a folder to a promoted model, as docs/finetuning.md goes; and runs that are moved."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from pipelines.data.corpus import Corpus
from pipelines.data.demo import tune
from pipelines.data.snapshots import Split, read_pins
from pipelines.storage import storage_path
from pipelines.tracking import runs
from pipelines.train.driver.display import describe_result
from pipelines.train.recipe.schema import Batches
from pipelines.train.worker.crops import CropSource
from tests.pipelines.train.support import make_plan, run_loop, train_words
from tests.support.audio import write
from tsmnet.errors import TsmnetError

PAGE = Path(__file__).parents[3] / "docs/finetuning.md"
SHORTER = {
    "train": "--set stages.0.steps=3 --set validation={crops:\\ 1,clips:\\ 4,speeds:\\ [2]}",
    "evaluate": "--speed 0.5 --seconds 1 --max-clips 8",
}


@pytest.mark.full
def test_the_pages_commands_lead_to_a_promoted_model(tsmnet, ray_cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(16):
        audio = tune(np.random.default_rng(number), drums=True, voice=number % 2)[None, :33000]
        write(Path("recordings", "train" if number < 10 else "test", f"{number}.wav"), audio)
    said = {}
    for line in re.findall(r"^tsmnet (.*)", PAGE.read_text().replace("\\\n", ""), re.MULTILINE):
        job = line.split()[0]
        # The page's sweep takes thousands of steps, and sweeps have tests of their own.
        more = "--dry-run" if "--sweep" in line else SHORTER.get(job, "")
        outcome = tsmnet(*shlex.split(f"{line} {more}"))
        said.setdefault(job, outcome.out + outcome.err)
    assert "Validation at step 0" in said["train"] and "dB from the start" in said["train"]
    assert "  result  " in said["train"] and "result" in said["status"]
    assert "models:/finetune/1: no clear difference from hybrid." in said["evaluate"]
    assert "trained on 0 of the 6 clips" in said["evaluate"]
    assert "passed the evaluation" in said["models"]

    # The list of what it trained on goes wherever the model does.
    tsmnet("models", "export", "models:/finetune/1", "exported")
    words = ["--model", "exported", "--model", "runs/mine", "--model", "hybrid", "--out", "leak"]
    told = tsmnet("evaluate", "recordings/train/3.wav", *words, "--speed", 2).out
    assert "exported trained on 1 of the 1 clip" in told and "runs/mine trained on 1 of" in told
    words = ["models", "promote", "models:/finetune/1", "other", "--evaluation", "leak"]
    assert "every clip of the report was trained on" in tsmnet(*words, status=1).err


def test_a_short_run_that_only_gets_worse_keeps_its_start_as_the_best(corpus, tmp_path):
    changes = ["stages=[{name: a, data: fma, steps: 40}]", "checkpoints.every=2000"]
    plan = make_plan(corpus, storage_path(tmp_path), *changes, "optimiser.learning_rate=1e-30")
    progress = run_loop(plan)[0].progress
    assert progress.best[
        0
    ].serial == 1 and "no clear gain, stretched distance +0.000" in describe_result(
        progress, plan.recipe
    )
    assert progress.validated.measures["stretch_change"] == 0
    assert plan.checkpoints.next_serial() == 6  # the start, and four validations


def test_crops_come_at_the_recipes_rate(corpus):
    def strongest(sample_rate):
        split, batch = Split.of(Corpus.open(corpus), "train"), Batches(samples=sample_rate)
        crop = CropSource(split, batch, [0], sample_rate=sample_rate).crop(0)
        assert len(crop) == sample_rate
        return np.abs(np.fft.rfft(crop)).argmax()

    assert strongest(8000) == strongest(22050) == strongest(44100)


def test_a_bad_start_is_refused_before_ray_starts(tsmnet, corpus, tmp_path, monkeypatch):
    def no_ray(*_):
        raise TsmnetError("Ray was started")

    for module in ("train", "doctor"):
        monkeypatch.setattr(f"pipelines.{module}.run.ray_session", no_ray)
    start = ["--set", "start_from=wsola"]
    words = ["train", "finetune", "--data", corpus, "--out", tmp_path / "run", *start]
    assert "wsola has architecture" in tsmnet(*words, status=2).err
    told = tsmnet("doctor", "--recipe", "finetune", *start, status=1).out
    assert "wsola has architecture" in told and "batch.size" not in told


@pytest.mark.full
@pytest.mark.usefixtures("ray_cluster")
def test_a_copy_gets_its_own_mlflow_run_with_its_past_and_a_renamed_run_leaves_no_pin(
    tsmnet, corpus, tmp_path, monkeypatch
):
    def train(name, steps, status=0):
        stages = f"stages=[{{name: a, data: [musicnet, fma], steps: {steps}}}]"
        words = train_words(corpus, tmp_path / name, stages, "name=moved")
        return tsmnet(*words, status=status).err

    def tracked(name):
        run = json.loads((tmp_path / name / "run.json").read_text())["mlflow_run"]
        history = runs.client().get_metric_history(run, "validation/stretch_distance")
        return run, sorted(metric.step for metric in history)

    def refuse(*_):
        raise TsmnetError("the registry is down")

    with monkeypatch.context() as fault:  # so that it ends with its pins in place
        fault.setattr("pipelines.tracking.registry.register", refuse)
        train("first", 10, status=1)
    original = tracked("first")
    shutil.copytree(tmp_path / "first", tmp_path / "copy")
    assert "is a copy of" in train("copy", 10)
    assert tracked("copy")[0] != original[0] and tracked("copy")[1] == original[1] == [0, 10]
    (tmp_path / "first").rename(tmp_path / "renamed")
    assert "is a copy of" not in train("renamed", 10)
    assert tracked("renamed") == original
    assert not [pin for pin in read_pins(corpus) if str(tmp_path) in pin.holder]
