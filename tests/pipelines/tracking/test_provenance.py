"""What a run and a version say of how they were made, and what MLflow can do with a version."""

import base64
import io
import json
import shutil
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests
import soundfile

from infra.services import HOST, Server, free_port
from jobs.models import import_model
from pipelines import provenance
from pipelines.tracking import registry, runs
from tests.support.audio import encoded, tone
from tests.support.processes import wait_for
from tsmnet import Stretcher
from tsmnet.version import __version__


def test_the_digest_is_of_the_code_and_the_commit_only_of_its_own_checkout(tmp_path):
    def seen_from(folder):
        code = "from pipelines.provenance import *; print(json.dumps([code_digest(), git_tags()]))"
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder))

    def commit(folder):
        git = ["git", "-C", folder, "-c", "user.name=a", "-c", "user.email=a@b"]
        for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "a"], ["rev-parse", "HEAD"]):
            said = subprocess.check_output([*git, *words], text=True)
        return said.strip()

    code = tmp_path / "lib"
    for name, folder in provenance.PACKAGES.items():
        shutil.copytree(folder, code / name, ignore=shutil.ignore_patterns("__pycache__"))
    (code / ".gitignore").write_text("__pycache__\n")
    commit(tmp_path)  # a project that has tsmnet installed inside it
    assert seen_from(code) == [provenance.code_digest(), {}]
    head = commit(code)
    (code / "song.mp3").touch()
    assert seen_from(code)[1] == {provenance.GIT_COMMIT: head, provenance.GIT_DIRTY: "false"}
    (code / "jobs/recipes/mine.yaml").write_text("base: tiny\n")
    digest, tags = seen_from(code)
    assert digest != provenance.code_digest() and tags[provenance.GIT_DIRTY] == "true"


def test_a_version_has_its_runs_tags_and_mlflows_conventions_hold(tsmnet, monkeypatch):
    parent = runs.start_run("nightly", "parent", {}).id
    context = {"mlflow.parentRunId": parent, provenance.GIT_COMMIT: "abc", "team": "a", "try": 2}
    monkeypatch.setenv("MLFLOW_RUN_CONTEXT", json.dumps(context))
    words = ["--tag", "team=b", "--tag", "from=https://me:hunter2@host/x?key=hunter2"]
    tsmnet("models", "import", "wsola", "tagged", *words)
    version = registry.find_version("models:/tagged/1")
    assert runs.client().get_parent_run(version.run_id).info.run_id == parent
    for tags in (version.tags, runs.client().get_run(version.run_id).data.tags):
        assert [tags[key] for key in (provenance.GIT_COMMIT, "team", "try")] == ["abc", "b", "2"]
        assert tags["tsmnet.command"].startswith("tsmnet models import wsola tagged --tag team=b")
        assert tags["tsmnet.version"] == __version__ and "hunter2" not in str(tags)
        assert json.loads(tags["tsmnet.libraries"])["numpy"] == np.__version__
        assert tags["mlflow.user"]
    assert "as installed here" in tsmnet("models", "show", version.uri).out
    monkeypatch.setenv("MLFLOW_RUN_CONTEXT", "team=a")
    assert "JSON" in tsmnet("models", "import", "wsola", "tagged", status=2).err


def test_a_job_called_inside_an_mlflow_run_is_its_child():
    with mlflow.start_run(runs.start_run("nightly", "parent", {}).id) as parent:
        child = import_model("wsola", "nested")["mlflow_run"]
    assert runs.client().get_parent_run(child).info.run_id == parent.info.run_id


def test_system_metrics_come_when_mlflows_variable_asks(monkeypatch):
    monkeypatch.setenv("MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING", "true")
    monkeypatch.setenv("MLFLOW_SYSTEM_METRICS_SAMPLING_INTERVAL", "0.1")
    with runs.ending(runs.start_run("train", "sampled", {})) as run:
        found = wait_for(lambda: runs.client().get_run(run.id).data.metrics, "a sample", 30)
    assert all(key.startswith("system/") for key in found)


@pytest.fixture(scope="module")
def served():
    return import_model("wsola", "served")["registered"]


def test_the_pyfunc_takes_pitch_unequal_clips_and_files(served):
    model, wsola = mlflow.pyfunc.load_model(served), Stretcher("wsola")
    assert model.metadata.get_input_schema() and model.metadata.get_output_schema()
    params, clips = (
        {"speed": 2, "pitch": 3, "sample_rate": 8000},
        [tone(1, channels=2), tone(0.5)[0]],
    )
    expected = [wsola(clip, 2, 8000, pitch=3) for clip in clips]
    np.testing.assert_array_equal(model.predict(clips[0], params), expected[0])
    for batch in (clips, pd.DataFrame({"audio": clips})):
        for output, wanted in zip(model.predict(batch, params), expected, strict=True):
            np.testing.assert_array_equal(output, wanted)
    info = soundfile.info(io.BytesIO(model.predict(encoded(tone(), 44100, "FLAC"), {"speed": 2})))
    assert (info.format, info.samplerate, info.frames) == ("FLAC", 44100, 11025)


@pytest.mark.full
def test_mlflow_models_serve(served, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", runs.tracking_uri())
    monkeypatch.setenv("PATH", sys.executable.rpartition("/")[0], prepend=":")
    words = ["mlflow", "models", "serve", "-m", served, "--env-manager", "local", "--host", HOST]
    server = Server([*words, "--port", str(port := free_port())], port, "/ping", tmp_path / "log")

    def ask(inputs):
        body = {"inputs": inputs, "params": {"speed": 2, "pitch": 1, "sample_rate": 22050}}
        answer = requests.post(f"{server.url}/invocations", json=body)
        assert answer.ok, answer.text
        return answer.json()["predictions"]

    try:
        server.start().wait()
        assert [*map(len, ask([tone()[0].tolist(), tone(2)[0].tolist()]))] == [11025, 22050]
        assert np.shape(ask(tone(channels=2).tolist())) == (2, 11025)
        [file] = ask([base64.b64encode(encoded(tone(), 22050, "FLAC")).decode()])
        assert soundfile.info(io.BytesIO(base64.b64decode(file))).frames == 11025
    finally:
        server.stop()
