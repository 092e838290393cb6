"""The whole job, on Ray Train and MLflow."""

import json
import os
import re
import signal
import sys

import mlflow
import numpy as np
import pytest

from infra.services import mlflow_server
from pipelines.data.corpus import Corpus
from pipelines.storage import storage_path
from pipelines.tracking import registry, runs
from pipelines.tracking.model_source import resolve_model
from pipelines.train.checkpoints import CheckpointFolder
from tests.pipelines.train.support import make_plan, run_loop, train_words
from tests.support.archives import upload
from tests.support.audio import AUTHORS, noise
from tests.support.processes import contents, kill_job, output_of, started, wait_for
from tsmnet import Stretcher
from tsmnet.models.loading import load_model

LONGER = ["stages.0.steps=40", "stages.1.steps=120"]
# A process group of its own; and SIGINT, which a shell has its background commands ignore.
IN_A_TERMINAL = """
import os, signal
from jobs.cli import main

os.setsid()
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
pytestmark = pytest.mark.usefixtures("ray_cluster")


def run_id(out):
    return json.loads((out / "run.json").read())["mlflow_run"]


def reached(out, stage, step):
    listing = CheckpointFolder(out / "checkpoints").listing()
    return any((listed.stage, listed.step) >= (stage, step) for listed in listing)


def weights(out):
    return (out / "model/model.safetensors").read()


def test_a_killed_run_resumes_exactly_and_is_tracked_and_registered(
    tsmnet, corpus, tmp_path, ray_cluster
):
    out = storage_path(tmp_path / "run")
    words = train_words(corpus, out, *LONGER, "name=resumed")
    with started(*words, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: reached(out, 0, 10), "the pretraining", alive=job)
        job.send_signal(signal.SIGTERM)
        assert job.wait(60) == 130
        assert "Traceback" not in output_of(job)
        assert "Checkpoint at step" in output_of(job).partition("Saving a checkpoint")[2]
        kill_job(job)
    first_run = run_id(out)
    assert runs.client().get_run(first_run).info.status == "KILLED"
    with started(*words, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: reached(out, 1, 20), "the finetuning", alive=job)
        wait_for(lambda: "Checkpoint at step 40" in output_of(job), "its line", alive=job)
        kill_job(job)
        assert f"Tracking in MLflow run {first_run}" in output_of(job)
        assert "Validation at step 40: stretched distance" in output_of(job)
    assert json.loads(tsmnet("status", out, "--json").out)["state"] == "stopped"
    assert not reached(out, 1, 120)
    assert "batch.size: 4 -> 2" in tsmnet(*words, "--set", "batch.size=2", status=2).err
    assert "models:/resumed/1" in tsmnet(*words).out
    assert "models:/resumed/1" in tsmnet(*words).out  # nothing is left, and nothing is repeated

    expected, _ = run_loop(make_plan(corpus, storage_path(tmp_path / "uninterrupted"), *LONGER))
    for key, value in load_model(tmp_path / "run/model").weights.items():
        assert (value == expected.model_weights[key]).all()

    client, run = runs.client(), runs.client().get_run(run_id(out))
    assert (run.info.run_id, run.info.status) == (first_run, "FINISHED")
    assert run.data.params["corpus.fma.fingerprint"] == Corpus.open(corpus).fingerprint
    assert {
        "train/discriminator",
        "train/feature_matching",
        "train/nr",
        "validation/mel_distance",
        "validation/stretch_distance",
        "validation/stretch_pitch_error",
        "validation/wsola_distance",
    } <= run.data.metrics.keys()
    assert {m.step for m in client.get_metric_history(first_run, "train/ar")} == set(
        range(10, 161, 10)
    )
    samples = {
        a.path.split("/")[-1] for a in client.list_artifacts(first_run, "samples/step-00000160")
    }
    assert samples == {"original.wav", "speed-1.5.wav", "spectrograms.png"}
    assert "recipe.yaml" in {artifact.path for artifact in client.list_artifacts(first_run)}
    stretched = mlflow.pyfunc.load_model("models:/resumed/1").predict(
        noise(), {"speed": 0.8, "sample_rate": 22050}
    )
    np.testing.assert_array_equal(stretched, Stretcher(tmp_path / "run/model")(noise(), 0.8, 22050))


@pytest.mark.full
def test_two_workers_resume_exactly_from_s3_and_one_may_take_over(
    tsmnet, corpus, bucket, tmp_path, ray_cluster
):
    remote, out = upload(bucket / "corpus", contents(corpus)), bucket / "run"
    words = train_words(remote, out, *LONGER)
    with started(*words, "--workers", 2, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: reached(out, 0, 20), "a checkpoint", alive=job)
        kill_job(job)
    assert not reached(out, 1, 120)
    tsmnet(*words, "--workers", 2)
    tsmnet(*train_words(corpus, tmp_path / "clean", *LONGER), "--workers", 2)
    assert weights(out) == weights(storage_path(tmp_path / "clean"))
    # A suspicion of the guard's would take the stage past its last step.
    alone, _ = run_loop(make_plan(remote, out, *LONGER, "stages.1.steps=130", "guard.warmup=1000"))
    assert alone.progress.total_step == 170


@pytest.mark.full
def test_a_run_on_s3_is_watched_and_used_while_it_prunes(tsmnet, corpus, bucket, ray_cluster):
    settings = ["checkpoints={every: 2, keep: 2}", "recovery.lookback=0", "runtime.log_every=1"]
    # Validated this often, the tiny model gets worse for long enough to be rolled back.
    settings += ["guard.warmup=1000"]
    words = train_words(corpus, bucket, *settings, "stages.1.steps=60")
    steps, models, listed = [], set(), set()
    with started(*words, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: reached(bucket, 0, 2), "a checkpoint", alive=job)
        while not reached(bucket, 1, 56) and job.poll() is None:
            facts = json.loads(tsmnet("status", bucket, "--json").out)
            assert facts["state"] == "running" or facts["step"] == 80
            steps.append(facts["step"])
            listed.add(facts["checkpoint"])
            models.add(resolve_model(bucket.url).digest)
        assert job.wait(180) == 0, output_of(job)
    assert steps == sorted(steps) and len(set(steps)) > 3 and len(models) > 1
    assert facts["seconds_left"] == pytest.approx((80 - steps[-1]) / facts["steps_per_second"])
    assert any(not storage_path(file).stat() for file in listed)
    assert resolve_model(bucket.url).digest == resolve_model((bucket / "best").url).digest
    assert json.loads(tsmnet("status", bucket, "--json").out)["state"] == "finished"


@pytest.mark.full
def test_a_hopeless_run_exits_3_keeps_a_healthy_model_and_registers_nothing(
    tsmnet, corpus, tmp_path
):
    out = storage_path(tmp_path)
    settings = ["name=hopeless", f"start_from={AUTHORS / '256x'}", "optimiser.learning_rate=1e38"]
    limits = ["recovery={max_tries: 2, rate_factor: 1}", "runtime.max_failures=0"]
    result = tsmnet(*train_words(corpus, out, *settings, *limits), status=3)
    assert "a fresh discriminator" in result.err and "Nothing was registered" in result.err
    assert registry.versions("hopeless") == []
    kept, start = load_model(tmp_path / "model"), load_model(AUTHORS / "256x")
    assert all((value == kept.weights[key]).all() for key, value in start.weights.items())
    run = runs.client().get_run(run_id(out))
    assert run.info.status == "FAILED" and "non-finite" in run.data.tags["guard.pretrain-3"]
    assert len(runs.client().list_artifacts(run_id(out), "guard/pretrain-1")) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--workers", 999], "999 CPU(s), but the cluster can have at most"),
        (["--set", "runtime.device=gpu", "--workers", 999], "999 GPU(s)"),
        (["--set", "model.sample_rate=16000"], "is at 22050 Hz"),
        (["--set", "stages.1.data=vctk"], "--data vctk=DEST"),
    ],
)
def test_impossible_requests_are_refused(tsmnet, corpus, tmp_path, words, message):
    assert message in tsmnet(*train_words(corpus, tmp_path), *words, status=2).err
    assert not (tmp_path / "run.json").exists()


@pytest.mark.full
def test_training_goes_on_through_an_mlflow_outage_and_no_metric_is_lost(
    corpus, tmp_path, ray_cluster
):
    server, out = mlflow_server(tmp_path / "mlflow"), storage_path(tmp_path / "run")
    words = train_words(corpus, out, *LONGER, "runtime.log_every=1")
    try:
        server.start().wait()
        with started(*words, RAY_ADDRESS=ray_cluster, MLFLOW_TRACKING_URI=server.url) as job:
            wait_for(lambda: reached(out, 0, 20), "a checkpoint", alive=job)
            server.stop()
            assert not reached(out, 1, 60)
            wait_for(lambda: reached(out, 1, 120), "the end of training", alive=job)
            wait_for(lambda: "will be sent later" in output_of(job), "a warning", alive=job)
            server.start().wait()
            assert job.wait(180) == 0, output_of(job)
        history = mlflow.MlflowClient(server.url).get_metric_history(run_id(out), "train/ar")
        assert sorted(metric.step for metric in history) == list(range(1, 161))
    finally:
        server.stop()


@pytest.mark.full
@pytest.mark.parametrize(
    "moments",
    [["Training with"], ["Training: pretrain"], ["Training: pretrain", "interrupt again"]],
)
def test_ctrl_c_saves_the_last_step_unless_it_is_repeated(tsmnet, corpus, tmp_path, moments):
    words = train_words(corpus, tmp_path, "stages.0.steps=99999", "checkpoints.every=99999")
    with started(*words, command=[sys.executable, "-c", IN_A_TERMINAL]) as job:
        for line in moments:
            wait_for(lambda line=line: line in output_of(job), "its line", alive=job)
            os.killpg(job.pid, signal.SIGINT)  # as in a terminal, the embedded Ray gets it too
        assert job.wait(60) == 130, output_of(job)
        output = output_of(job)
    assert "Traceback" not in output and output.endswith("the same command continues the job\n")
    shown = [int(step.replace(",", "")) for step in re.findall(r"pretrain, step ([\d,]+)", output)]
    facts = json.loads(tsmnet("status", tmp_path, "--json").out)
    assert facts["state"] == "stopped" and (
        len(moments) > 1 or facts["step"] >= max(shown, default=0)
    )
