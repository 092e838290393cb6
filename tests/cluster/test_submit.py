import io
import sys

import pytest
import soundfile

from infra.services import free_port
from pipelines.demo_corpus import write_tunes
from pipelines.storage import s3
from tests.support.audio import tone, write
from tests.support.processes import output_of, started
from tests.train.support import train_words


def test_from_audio_to_a_stretched_catalog_through_ray_job_submit(cluster, tmp_path):
    write_tunes(tmp_path, 5, 0, drums=True, voice=False)
    cluster.s3.put(f"{tmp_path}/*", "tsmnet/my audio/")
    cluster.submit("prepare", "folder", "s3://tsmnet/my audio", "s3://tsmnet/corpus")
    words = train_words("s3://tsmnet/corpus", "s3://tsmnet/run")[1:]
    assert "models:/tiny/1" in cluster.submit("train", *words, "--workers", 2)
    options = ["--speed", 2, "--model", "models:/tiny/1"]
    cluster.submit("stretch", "s3://tsmnet/my audio", "s3://tsmnet/fast", *options)
    outputs = cluster.s3.cat("tsmnet/fast/*.wav").values()
    assert [soundfile.info(io.BytesIO(output)).duration for output in outputs] == [3] * 5


@pytest.mark.full
def test_a_model_is_evaluated_and_promoted_through_ray_job_submit(cluster, tmp_path):
    write_tunes(tmp_path, 2, 0, drums=True, voice=False)
    cluster.submit("models", "import", "wsola", "baseline")
    report = ["--model", "models:/baseline/1", "--speed", 2, "--out", "s3://tsmnet/report"]
    cluster.submit("evaluate", tmp_path, *report)
    words = ["promote", "models:/baseline/1", "live", "--evaluation", "s3://tsmnet/report"]
    assert "passed the evaluation" in cluster.submit("models", *words)


def test_what_would_vanish_with_a_submitted_job_is_refused(cluster, tmp_path):
    write(tmp_path / "a.wav", tone())
    assert "relative path would vanish" in cluster.submit(
        "prepare", "folder", tmp_path, "out", status=1
    )
    embedded = {"MLFLOW_TRACKING_URI": "sqlite:///mlflow.db"}
    assert "store of a submitted job would vanish" in cluster.submit(
        "prepare", "folder", tmp_path, tmp_path / "out", status=1, **embedded
    )


def test_a_path_that_other_nodes_cannot_see_is_refused(cluster, tmp_path):
    """All nodes here share one disk, so the path is one that only the driver has."""
    script = tmp_path / "driver.py"
    script.write_text(
        "from pipelines.cluster import ray_session\n"
        "from pipelines.storage import LocalPlace\n"
        f"file = open({str(script)!r})\n"
        "import os; os.dup2(file.fileno(), 999)\n"
        "with ray_session([LocalPlace('/dev/fd/999')]): pass\n"
    )
    with started(
        script, command=[sys.executable], **cluster.variables, RAY_ADDRESS=cluster.address
    ) as driver:
        assert driver.wait(120) == 1
        assert "/dev/fd/999 is a local path that node" in output_of(driver)


@pytest.mark.parametrize(
    ("mode", "bucket", "message"),
    [
        ("forbidden", "tsmnet", "S3 refused the credentials"),
        ("up", "absent", "there is no bucket 'absent'"),
        ("down", "tsmnet", "is not working"),
    ],
)
def test_a_storage_problem_is_one_clear_line(tsmnet, proxy, monkeypatch, mode, bucket, message):
    proxy.mode = mode
    monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
    monkeypatch.setattr(s3, "filesystem", s3.filesystem.__wrapped__)
    error = tsmnet("stretch", f"s3://{bucket}/a", f"s3://{bucket}/b", "--speed", 2, status=1).err
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("name", "address", "message"),
    [
        ("MLFLOW_TRACKING_URI", "http://me:hunter2@127.0.0.1:{}", "no MLflow server answers"),
        ("RAY_ADDRESS", "127.0.0.1:{}", "cannot join Ray"),
    ],
)
def test_an_unreachable_server_is_named_without_its_password(tmp_path, name, address, message):
    write(tmp_path / "in/a.wav", tone())
    with started(
        "prepare",
        "folder",
        tmp_path / "in",
        tmp_path / "out",
        **{name: address.format(free_port())},
    ) as job:
        assert job.wait(120) == 1
        assert message in output_of(job) and "hunter2" not in output_of(job)
