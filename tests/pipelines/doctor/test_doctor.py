import re

import pytest
import ray

from infra.services import free_port
from pipelines.doctor import nodes, timing
from pipelines.doctor.findings import Findings
from pipelines.doctor.services import check_store
from pipelines.storage import s3, storage_path
from tests.pipelines.train.support import QUICK
from tests.support.processes import output_of, started, wait_for
from tests.support.proxy import FaultyS3


@pytest.mark.full
def test_a_healthy_setup_passes_and_nothing_is_left(tmp_path, ray_cluster):
    settings = [word for setting in QUICK for word in ("--set", setting)]
    words = ["doctor", "--out", tmp_path / "runs/new", "--recipe", "tiny", *settings]
    with started(*words, RAY_ADDRESS=ray_cluster, TSMNET_HOME=str(tmp_path / "home")) as job:
        assert job.wait(400) == 0, output_of(job)
        passed = re.findall(r"(?m)^ok +(\S+)", output_of(job))
        assert re.search(r"[\d.]+ steps a second(?s:.*)GB(?s:.*)for 40 steps", output_of(job))
    assert {"MLflow", "Versions", "Store", "All-reduce", "Recipe"} <= set(passed)
    assert not list(tmp_path.iterdir())
    total = ray.cluster_resources()["CPU"]
    wait_for(lambda: ray.available_resources().get("CPU") == total, "its workers to end")


@pytest.mark.ray
def test_dead_servers_are_each_named_with_a_fix():
    dead = f"127.0.0.1:{free_port()}"
    with started(
        "doctor", RAY_ADDRESS=dead, MLFLOW_TRACKING_URI=f"http://me:hunter2@{dead}"
    ) as job:
        assert job.wait(120) == 1
        output = output_of(job)
    assert re.findall(r"FAIL +(\S+).*\n +Fix: ", output) == ["MLflow", "Ray"]
    assert "no MLflow server answers" in output and "hunter2" not in output


def test_a_node_with_another_version_is_named(ray_cluster, monkeypatch, capsys):
    real = nodes.on_each_node
    altered = lambda task: ((n, found | {"numpy": "1.0"}) for n, found in real(task))  # noqa: E731
    monkeypatch.setattr(nodes, "on_each_node", altered)
    nodes.check_versions(findings := Findings())
    assert findings.failed == ["Versions"] and "has numpy 1.0, not 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (None, "takes a write and a conditional write"),
        ("ignores", "it replaced a file that it was told only to create"),
        ("rejects", "has no conditional writes"),
    ],
)
def test_a_store_without_conditional_writes_is_found(
    bucket, s3_server, monkeypatch, capsys, fault, message
):
    with FaultyS3(s3_server.url) as proxy, monkeypatch.context() as through:
        proxy.conditions = fault
        through.setenv("AWS_ENDPOINT_URL", proxy.url)
        through.setattr(s3, "filesystem", s3.filesystem.__wrapped__)
        check_store(findings := Findings(), bucket, from_nodes=False)
        proxy.shutdown()
    assert bool(findings.failed) == bool(fault) and message in capsys.readouterr().out
    assert not list(bucket.walk(hidden=True))


def test_a_place_that_cannot_be_written_is_found(tmp_path, capsys):
    (tmp_path / "file").touch()
    check_store(findings := Findings(), storage_path(tmp_path / "file/runs"), from_nodes=False)
    assert findings.failed == ["Store"] and "is a file, not a folder" in capsys.readouterr().out


def test_the_hybrids_step_is_tried_and_held_against_the_cpus(monkeypatch):
    assert timing.hybrid_step_problem("cpu") is None
    assert "step fails" in timing.hybrid_step_problem("meta")  # which has no numbers to read
    monkeypatch.setattr(timing, "_loss", {"cuda": 1.1, "cpu": 1.0}.get)
    assert "a loss of 1.1, and 1 on a CPU" in timing.hybrid_step_problem("cuda")
