import io
import json
import shlex
import shutil
import sys
import zipfile

import pyarrow.parquet as pq
import pytest
import soundfile
from mlflow import MlflowClient
from mlflow.artifacts import download_artifacts

from infra.services import free_port
from pipelines.data.demo import write_tunes
from pipelines.provenance import code_digest
from pipelines.storage import s3
from tests.infra.cluster.conftest import LOCAL_CLUSTER, ROOT
from tests.pipelines.train.support import train_words
from tests.support.audio import tone, write
from tests.support.processes import output_of, started

NO_CACHES = shutil.ignore_patterns("__pycache__")
# All nodes here share one disk, so the path is one that only the driver has.
DRIVER_WITH_A_PATH_OF_ITS_OWN = """
import os, ray
from pipelines.storage import LocalPath
from pipelines.work.pool import Limits, Pool
from tsmnet.errors import UsageError

os.dup2(os.open(os.devnull, os.O_RDONLY), 999)
for nodes in (ray.nodes, list):  # the second is a cluster whose workers come only later
    ray.nodes = nodes
    try:
        with Pool(lambda: list, Limits(1), [LocalPath("/dev/fd/999")]) as pool:
            list(pool.run([["item"]]))
    except UsageError as error:
        print(error)
"""


def test_from_audio_to_a_stretched_catalog_through_ray_job_submit(cluster, tmp_path):
    write_tunes(tmp_path, 5, 0, drums=True, voice=False)
    cluster.s3.put(f"{tmp_path}/*", "tsmnet/my audio/")
    cluster.submit("prepare", "folder", "s3://tsmnet/my audio", "s3://tsmnet/corpus")
    words = train_words("s3://tsmnet/corpus", "s3://tsmnet/run")[1:]
    output = cluster.submit("train", *words, "--workers", 2, "--json", name="the-training")
    assert '"registered": "models:/tiny/1"' in output
    MlflowClient(cluster.variables["MLFLOW_TRACKING_URI"]).set_registered_model_alias(
        "tiny", "production", "1"
    )
    with started("models", "show", "models:/tiny@production", "--json", **cluster.variables) as job:
        assert job.wait(120) == 0
        traced = json.loads(output_of(job).splitlines()[-1])
    fingerprint = json.loads(cluster.s3.cat_file("tsmnet/corpus/corpus.json"))["fingerprint"]
    assert traced["corpora"] == [
        {"name": name, "fingerprint": fingerprint, "location": "s3://tsmnet/corpus", "where": None}
        for name in ("fma", "musicnet")
    ]
    assert traced["code"]["digest"] == code_digest()
    assert shlex.split(traced["command"]) == ["tsmnet", "train", *words, "--workers", "2", "--json"]
    keys = ("ray_submission_id", "workers", "devices", "output")
    assert [traced[key] for key in keys] == ["the-training", 2, "CPU", "s3://tsmnet/run"]
    server = cluster.variables["MLFLOW_TRACKING_URI"]
    kept = download_artifacts(traced["code"]["archive"], dst_path=tmp_path, tracking_uri=server)
    assert zipfile.ZipFile(kept).read("jobs/train.py") == (ROOT / "jobs/train.py").read_bytes()
    assert "run" in [run["name"] for run in cluster.get("/api/train/v2/runs/v1")["train_runs"]]

    options = ["--speed", 2, "--model", "models:/tiny@production"]
    cluster.submit("stretch", "s3://tsmnet/my audio", "s3://tsmnet/fast", *options)
    outputs = cluster.s3.cat("tsmnet/fast/*.wav").values()
    assert [soundfile.info(io.BytesIO(output)).duration for output in outputs] == [3] * 5

    files = [f for f in cluster.folder.rglob("*") if f.is_file() and f.name != "env"]
    stored = [file.read_bytes() for file in files]  # MLflow's store and the servers' logs
    for name, content in cluster.s3.cat("tsmnet", recursive=True, on_error="omit").items():
        if name.endswith(".parquet"):
            content = str(pq.read_table(io.BytesIO(content)).to_pydict()).encode()
        stored.append(content)
    assert not [secret for secret in cluster.secrets if secret.encode() in b"".join(stored)]


@pytest.mark.full
def test_workers_run_the_submitted_code_and_not_what_is_installed(cluster, tmp_path):
    for package in ("jobs", "pipelines", "tsmnet"):
        shutil.copytree(ROOT / package, tmp_path / "code" / package, ignore=NO_CACHES)
    changed = tmp_path / "code/tsmnet/audio/names.py"
    changed.write_text(changed.read_text().replace('MARK = "tsmnet"', 'MARK = "tsmnet, changed"'))
    write(tmp_path / "in/a.wav", tone())
    cluster.submit(
        "stretch", tmp_path / "in", tmp_path / "out", "--speed", 1, code=tmp_path / "code"
    )
    assert b"tsmnet, changed" in (tmp_path / "out/a.wav").read_bytes()


@pytest.mark.full
def test_the_doctor_passes_and_leaves_nothing(cluster):
    output = cluster.submit("doctor", "--out", "s3://tsmnet/examined", "--recipe", "tiny")
    assert "writes from 3 nodes" in output and "ok    Estimate" in output
    left = cluster.s3.call_s3("list_objects_v2", Bucket="tsmnet", Prefix="examined/")
    # SeaweedFS keeps an emptied folder for a while.
    assert not [found for found in left.get("Contents", ()) if not found["Key"].endswith("/")]


def test_a_second_cluster_in_the_same_folder_is_refused(cluster):
    with started("--folder", cluster.folder, command=LOCAL_CLUSTER) as second:
        assert second.wait(60) == 1
        assert "already running" in output_of(second)
    assert (cluster.folder / "env").exists()


@pytest.mark.full
def test_a_model_is_evaluated_and_promoted_through_ray_job_submit(cluster, tmp_path):
    write_tunes(tmp_path, 5, 0, drums=True, voice=False)  # the fewest that the gate compares on
    cluster.submit("models", "import", "wsola", "baseline")
    report = ["--model", "models:/baseline/1", "--speed", 2, "--out", "s3://tsmnet/report"]
    cluster.submit("evaluate", tmp_path, *report)
    words = ["promote", "models:/baseline/1", "live", "--evaluation", "s3://tsmnet/report"]
    assert "with no earlier @live to compare it with" in cluster.submit("models", *words)
    assert "passed the evaluation" in cluster.submit("models", *words)


@pytest.mark.full
def test_what_would_vanish_with_a_submitted_job_is_refused(cluster, tmp_path):
    write(tmp_path / "a.wav", tone())
    assert "relative path would vanish" in cluster.submit(
        "prepare", "folder", tmp_path, "out", status=1
    )
    embedded = {"MLFLOW_TRACKING_URI": "sqlite:///mlflow.db"}
    assert "store of a submitted job would vanish" in cluster.submit(
        "prepare", "folder", tmp_path, tmp_path / "out", status=1, **embedded
    )


def test_a_source_that_gitignore_left_behind_is_explained(cluster, tmp_path):
    write(tmp_path / "music/a.wav", tone())
    (tmp_path / ".gitignore").write_text("*.wav\n")
    words = [tmp_path / "out", "--speed", 2]
    told = cluster.submit("stretch", "music", *words, code=tmp_path, status=1)
    assert "leaves out what .gitignore" in told and "give an s3:// URL" in told


def test_a_path_that_other_nodes_cannot_see_is_refused(cluster):
    variables = cluster.variables | {"RAY_ADDRESS": cluster.address}
    with started("-c", DRIVER_WITH_A_PATH_OF_ITS_OWN, command=[sys.executable], **variables) as job:
        assert job.wait(120) == 0, output_of(job)
        assert output_of(job).count("/dev/fd/999 is a local path that node") == 2


def test_a_wrong_ray_token_is_a_clear_error(cluster, tmp_path):
    write(tmp_path / "in/a.wav", tone())
    variables = cluster.variables | {"RAY_ADDRESS": cluster.address, "RAY_AUTH_TOKEN": "hunter2"}
    with started("prepare", "folder", tmp_path / "in", tmp_path / "out", **variables) as job:
        assert job.wait(120) == 1
        output = output_of(job)
    assert "error: cannot join Ray" in output and "token" in output, output
    assert "Traceback" not in output and "hunter2" not in output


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
        pytest.param("RAY_ADDRESS", "127.0.0.1:{}", "cannot join Ray", marks=pytest.mark.ray),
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
