"""A run whose corpus grows, shrinks or is dealt again while it trains."""

import json
import shutil
from contextlib import suppress

import numpy as np
import psutil
import pytest

from pipelines.storage import storage_path
from pipelines.tracking import runs
from pipelines.train.checkpoints import CheckpointFolder
from tests.pipelines.train.support import make_plan, run_loop, train_words
from tests.support.archives import upload
from tests.support.corpora import fingerprint, recordings, rows, shards
from tests.support.processes import kill_job, output_of, started, wait_for
from tsmnet.models.loading import load_model

STEPS = ["stages.0.steps=30", "stages.1.steps=30", "runtime.cpus_per_worker=1"]


@pytest.fixture
def own(corpus, tmp_path):
    """Copies of the shared audio and corpus, without the pins of other tests' unfinished runs."""
    no_pins = shutil.ignore_patterns("pins")
    folder = shutil.copytree(corpus.path.parent, tmp_path / "own", ignore=no_pins)
    return folder / "audio", folder / "shards"


def checkpoints(out):
    return CheckpointFolder(storage_path(out) / "checkpoints").listing()


def training_worker():
    """Among this process's own descendants, where the session's Ray runs."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith("ray::RayTrainWorker"):
                return process
    return None


@pytest.mark.full
def test_a_run_ends_as_if_undisturbed_while_its_corpus_grows_and_shrinks(
    tsmnet, corpus, own, tmp_path, ray_cluster
):
    (audio, mine), out = own, tmp_path / "run"
    more = upload(storage_path(tmp_path / "more"), recordings(range(5)))
    # The run is killed, so that it reads every shard anew after they have left the corpus.
    endless = [*STEPS, "stages.0.steps=1000000", "checkpoints.keep=999"]
    with started(*train_words(mine, out, *endless), RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: len(checkpoints(out)) > 1, "training to begin", alive=job)
        tsmnet("prepare", "folder", more, mine, "--append", "--workers", 1)
        assert job.poll() is None, output_of(job)
        kill_job(job)
    old = {name for name in shards(mine) if name.startswith("train")}
    (audio / rows(mine)[0]["source"]).unlink()
    summary = tsmnet("prepare", "folder", audio, mine, "--shard-size", 2).out
    assert f"{out}; if that is given up, delete" in summary
    assert not old & shards(mine).keys()

    steps = [*STEPS, f"stages.0.steps={checkpoints(out)[-1].step + 10}"]
    assert "--refresh-data would take it in" in tsmnet(*train_words(mine, out, *steps)).err
    expected, _ = run_loop(make_plan(corpus, storage_path(tmp_path / "undisturbed"), *steps))
    for key, value in load_model(out / "model").weights.items():
        np.testing.assert_array_equal(value, expected.model_weights[key])

    assert "old ones deleted" in tsmnet("prepare", "folder", audio, mine).out
    assert not list(mine.glob(".tsmnet/**/*.tar"))


@pytest.mark.full
def test_a_run_finishes_while_its_corpus_is_appended_to_and_takes_it_in_when_asked(
    tsmnet, corpus, own, tmp_path, ray_cluster
):
    (_, mine), out = own, tmp_path / "run"
    more = upload(storage_path(tmp_path / "more"), recordings(range(5)))
    with started(*train_words(mine, out, *STEPS), RAY_ADDRESS=ray_cluster) as job:
        worker = wait_for(training_worker, "a worker", alive=job)
        wait_for(lambda: len(checkpoints(out)) > 1, "training to begin", alive=job)
        worker.suspend()  # so that the run cannot end first
        try:
            assert not (out / "model").exists()
            tsmnet("prepare", "folder", more, mine, "--append", "--workers", 1)
        finally:
            worker.resume()
        assert job.wait(180) == 0, output_of(job)
    expected, _ = run_loop(make_plan(corpus, storage_path(tmp_path / "undisturbed"), *STEPS))
    for key, value in load_model(out / "model").weights.items():
        np.testing.assert_array_equal(value, expected.model_weights[key])

    longer = [*STEPS, "stages.1.steps=40"]
    taken = tsmnet(*train_words(mine, out, *longer), "--refresh-data")
    assert "Taking in corpus fma" in taken.err and "will be replaced" in taken.err
    stored = json.loads((out / "run.json").read_text())
    assert stored["corpora"]["fma"] == fingerprint(mine)
    tags = runs.client().get_run(stored["mlflow_run"]).data.tags
    assert tags["corpus.fma.fingerprint.from-step-60"] == fingerprint(mine)
    unchanged, _ = run_loop(make_plan(corpus, storage_path(tmp_path / "undisturbed"), *longer))
    weights = load_model(out / "model").weights
    assert any((value != unchanged.model_weights[key]).any() for key, value in weights.items())

    tsmnet("prepare", "folder", more, tmp_path / "other")
    refusal = tsmnet(*train_words(tmp_path / "other", out, *longer), status=2).err
    assert "corpus fma has changed" in refusal and "--refresh-data" in refusal
    shutil.rmtree(out / "checkpoints")
    assert "would replace" in tsmnet(*train_words(mine, out, *longer), status=2).err
