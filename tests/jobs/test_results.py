"""`--json`: one object on standard output, however a job ends, and the same from `status` later."""

import json

import pytest

from jobs.stretch import stretch
from pipelines.catalog.records import catalog_ledger
from pipelines.provenance import code_digest
from pipelines.status.facts import read_status
from pipelines.storage import storage_path
from pipelines.tracking import runs
from pipelines.train import run as training
from tests.pipelines.train.support import HOPELESS, run_loop, train_words
from tests.support.audio import tone, write
from tsmnet.errors import TsmnetError

FAST = ["--speed", 2, "--model", "wsola"]


@pytest.fixture
def result(tsmnet):
    def run(*words, status=0, at=None):
        found = json.loads(tsmnet(*words, "--json", status=status).out)
        assert at is None or found == json.loads(tsmnet("status", at, "--json").out)
        return found

    return run


@pytest.fixture
def music(tmp_path):
    for number in range(3):
        write(tmp_path / f'music/"{number}\n.wav', tone(1 + number))
    return tmp_path / "music"


def test_a_corpus(result, music, tmp_path):
    words = ["prepare", "folder", music, tmp_path / "corpus"]
    assert result(*words, "--dry-run")["would_add"] == 3
    found = result(*words, "--tag", "team=a=b", at=tmp_path / "corpus")
    assert (found["state"], found["error"]) == ("finished", None) and found["fingerprint"]
    assert runs.client().get_run(found["mlflow_run"]).data.tags["team"] == "a=b"


def test_a_catalog_with_a_bad_file(result, music, tmp_path):
    out = tmp_path / "out"
    words = ["stretch", music, out, *FAST]
    (music / "bad.mp3").write_bytes(b"ID3 and no more")
    assert result(*words, "--dry-run")["would_write"] == 4
    found = result(*words, status=1, at=out)
    assert [found[key] for key in ("state", "done", "failed", "written")] == ["finished", 3, 1, 3]
    assert "1 output failed" in found["error"]
    assert "more than --max-rejects" in result(*words, "--max-rejects", 0.2, status=1)["error"]
    found = result(*words, "--max-rejects", 0.25, at=out)
    assert [found[key] for key in ("error", "failed", "written", "up_to_date")] == [None, 1, 0, 3]
    (music / "bad.mp3").unlink()
    found = stretch(str(music), str(out), ["2"], model="wsola")
    assert (found["done"], found["failed"], found["rejected"]) == (3, 0, 0)
    assert (
        catalog_ledger(storage_path(out)).load()["code_digest"].to_pylist() == [code_digest()] * 3
    )


def test_one_file_and_refusals(result, music, tmp_path):
    song = min(music.iterdir())
    assert result("stretch", song, tmp_path / "a.wav", *FAST)["outputs"] == [f"{tmp_path}/a.wav"]
    for words, cause in [
        ([song, "-"], "--json needs standard output"),
        (["s3://key:hunter2@bucket/a?x=1", "b"], "s3://bucket"),
        ([music, tmp_path / "out", "--tag", "team"], "KEY=VALUE"),
        ([music, tmp_path / "out", "--tag", "tsmnet.code_digest=0"], "another KEY"),
    ]:
        found = result("stretch", *words, *FAST, status=2)
        assert found["state"] == "failed" and cause in found["error"], found
        assert "hunter2" not in str(found)


def test_a_report_has_verdicts(result, corpus, tmp_path):
    words = ["evaluate", corpus, "--model", "phase-vocoder", *FAST, "--seconds", 1]
    found = result(*words, "--max-clips", 1, "--out", tmp_path / "r", at=tmp_path / "r")
    assert found["verdicts"]["wsola"]["verdict"] is None and found["failed"] == 0
    assert found["means"]["wsola"]["spectral_db"] > 0
    [used] = runs.client().get_run(found["mlflow_run"]).inputs.dataset_inputs
    assert used.dataset.digest == result("status", corpus)["fingerprint"]


@pytest.fixture
def workers(monkeypatch, ray_cluster):
    """The loop in this process, or else the fault that is put in its place."""
    faults = []

    def fit(launcher, _):
        faults.pop()() if faults else run_loop(launcher.plan)

    monkeypatch.setattr(training.Launcher, "fit", fit)
    return faults


def test_a_run_that_fails_and_is_mended(result, workers, corpus, tmp_path):
    def fail():
        assert 0 <= read_status(storage_path(tmp_path))["seconds_since_report"] < 60
        raise TsmnetError("the card fell out")

    workers.append(fail)
    words = train_words(corpus, tmp_path, "name=mended", "stages.0.steps=2", "stages.1.steps=2")
    found = result(*words, status=1)
    later = result("status", tmp_path)
    assert found == later and (found["state"], found["error"]) == ("failed", "the card fell out")
    assert runs.client().get_run(found["mlflow_run"]).data.tags["tsmnet.error"] == found["error"]
    found = result(*words, "--set", "batch.size=2")
    assert [found[key] for key in ("state", "error", "registered", "model")] == [
        *("finished", None, "models:/mended/1", f"{tmp_path}/model")
    ]
    assert found.keys() == result("status", tmp_path).keys()
    tags = runs.client().get_run(found["mlflow_run"]).data.tags
    assert "tsmnet.error" not in tags and tags["batch.size.from-step-0"] == "2"

    result(*words, "--set", "batch.size=2", "--set", "stages.1.steps=3")
    traced = result("models", "show", "models:/mended/2")
    assert "stages.1.steps=3" in traced["command"]
    assert "stages.1.steps=3" not in traced["earlier_starts"]["4"]["tsmnet.command"]


def test_a_diverged_run_has_an_error(result, workers, corpus, tmp_path):
    found = result(*train_words(corpus, tmp_path, *HOPELESS), status=3)
    assert (found["state"], found["registered"]) == ("diverged", None)
    assert "diverged" in found["error"] == result("status", tmp_path)["error"]


def test_models(result, tmp_path):
    assert result("models", "import", "wsola", "listed")["registered"] == "models:/listed/1"
    assert result("models", "promote", "models:/listed/1", "live")["alias"] == "models:/listed@live"
    assert result("models", "list", "listed")["versions"][0]["aliases"] == ["live"]
    assert result("models", "export", "wsola", tmp_path / "m")["path"] == f"{tmp_path}/m"
    assert "does not exist" in result("models", "show", "models:/listed@no", status=1)["error"]
