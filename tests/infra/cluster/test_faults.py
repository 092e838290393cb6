"""Each job meets each fault on the local cluster, and must end as a clean run does."""

import json
import re
import subprocess
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass

import psutil
import pytest
from mlflow import MlflowClient

from pipelines.storage import storage_path
from tests.pipelines.train.support import train_words
from tests.support.audio import encoded, noise
from tests.support.clusters import drain
from tests.support.processes import contents, output_of, wait_for

WORKERS = ("ray::PoolHost", "ray::RayTrainWorker")
AUDIO, CORPUS = "s3://tsmnet/faults/audio", "s3://tsmnet/faults/corpus"
full = pytest.mark.full


@dataclass(frozen=True)
class Job:
    name: str
    progress_folder: str
    result_folder: str = ""

    def words(self, dest):
        if self.name == "prepare":
            return ["prepare", "folder", AUDIO, dest, "--shard-size", 2]
        if self.name == "stretch":
            return ["stretch", AUDIO, dest, "--speed", 4, "--model", "wsola"]
        steps = ["stages.0.steps=40", "stages.1.steps=40", "checkpoints.every=5", "name=faults"]
        return [*train_words(CORPUS, dest, *steps), "--workers", 2]

    def _files(self, cluster, folder):
        cluster.s3.invalidate_cache()
        root = folder.removeprefix("s3://").rstrip("/")
        names = (name[len(root) + 1 :] for name in cluster.s3.find(root))
        # s3fs lists the folder itself if its first file appears during the call.
        return {name: f"{root}/{name}" for name in names if name and not name.startswith(".")}

    def progress(self, cluster, dest):
        names = self._files(cluster, f"{dest}/{self.progress_folder}")
        return (
            max((int(name[:6]) for name in names), default=1) - 1
            if self.name == "train"
            else len(names)
        )

    def result(self, cluster, dest):
        if not dest.startswith("s3://"):
            return contents(storage_path(dest) / self.result_folder)
        files = self._files(cluster, f"{dest}/{self.result_folder}")
        return {name: cluster.s3.cat_file(path) for name, path in files.items()}


PREPARE, STRETCH = Job("prepare", ".tsmnet/ledger-parts"), Job("stretch", "")
TRAIN = Job("train", "checkpoints", "model")


@pytest.fixture(scope="module")
def clean(cluster):
    """The result of each job without faults."""
    song, results = encoded(noise(8.4, 96000, 2), 96000, "WAV", "PCM_32"), {}  # a batch by itself
    for number in range(24):
        cluster.s3.pipe_file(f"{AUDIO}/{number}.wav", song)

    def result(job):
        if job == TRAIN:
            result(PREPARE)
        if job not in results:
            dest = CORPUS if job == PREPARE else new_place()
            cluster.submit(*job.words(dest))
            results[job] = job.result(cluster, dest)
            assert results[job]
        return results[job]

    return result


def new_place():
    return f"s3://tsmnet/faults/{uuid.uuid4().hex}"


def tracked_statuses(cluster, job, dest):
    client = MlflowClient(cluster.variables["MLFLOW_TRACKING_URI"])
    experiment = client.get_experiment_by_name(f"tsmnet-{job.name}").experiment_id
    found = client.search_runs([experiment], f"run_name = '{dest.rpartition('/')[2]}'")
    return {run.info.status for run in found}


def hold_after_progress(cluster, proxy, job, dest, client):
    """Lets the job get a little further, then holds its writes, so that it is caught in mid-run."""
    before, proxy.delay = job.progress(cluster, dest), 0.3
    proxy.writable.set()
    wait_for(lambda: job.progress(cluster, dest) > before, "progress", alive=client)
    proxy.writable.clear()


@full
@pytest.mark.parametrize("job", [PREPARE, TRAIN, STRETCH], ids=lambda job: job.name)
def test_a_job_outlives_a_worker_a_node_s3_errors_an_outage_and_a_rival(cluster, proxy, clean, job):
    expected, dest = clean(job), new_place()
    with cluster.start(*job.words(dest), AWS_ENDPOINT_URL=proxy.url) as client:
        hold_after_progress(cluster, proxy, job, dest, client)
        assert "another job" in cluster.submit(*job.words(dest), status=1)
        cluster.processes(*WORKERS)[0].kill()
        for _ in range(2):  # the first may be a write that was already under way
            hold_after_progress(cluster, proxy, job, dest, client)
        worker = wait_for(lambda: cluster.processes(*WORKERS), "a worker")[0]
        raylet = next(parent for parent in worker.parents() if parent.name() == "raylet")
        for process in [raylet, *raylet.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for _ in range(2):
            hold_after_progress(cluster, proxy, job, dest, client)
        proxy.mode, proxy.delay = "down", 0
        proxy.writable.set()
        time.sleep(6)
        proxy.mode, during_outage = "errors", proxy.faults
        cluster.outcome(client)
    assert 0 < during_outage < proxy.faults
    assert job.result(cluster, dest) == expected


@full
@pytest.mark.parametrize("job", [PREPARE, TRAIN, STRETCH], ids=lambda job: job.name)
def test_a_rerun_finishes_after_ray_job_stop_and_after_a_killed_driver(cluster, proxy, clean, job):
    expected, dest = clean(job), new_place()
    for fault in ("stop", "kill"):
        name = uuid.uuid4().hex
        with cluster.start(*job.words(dest), name=name, AWS_ENDPOINT_URL=proxy.url) as client:
            hold_after_progress(cluster, proxy, job, dest, client)
            if fault == "stop":
                cluster.stop(name)
            else:
                cluster.processes(f"python -m jobs.{job.name}")[0].kill()
            client.wait(60)
            assert "succeeded" not in output_of(client)
        wait_for(lambda: not cluster.processes(*WORKERS), "the workers to end")
        wait_for(lambda: tracked_statuses(cluster, job, dest) == {"KILLED"}, "MLflow to know", 60)
        proxy.writable.set()
        time.sleep(1)
        assert job != STRETCH or job.result(cluster, dest).items() < expected.items()
    cluster.submit(*job.words(dest))
    assert job.result(cluster, dest) == expected


@full
def test_a_drained_node_costs_no_step_and_no_failure_and_prometheus_sees_the_run(cluster, clean):
    clean(PREPARE)
    steps = ["stages.0.steps=700", "stages.1.steps=4", "checkpoints.every=175", "name=drained"]
    steps += ["runtime={max_failures: 0, log_every: 1}", "guard.warmup=9999"]
    sampled = {"MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING": "true"}
    sampled["MLFLOW_SYSTEM_METRICS_SAMPLING_INTERVAL"] = "2"
    dest, undisturbed = new_place(), new_place()
    with cluster.start(*train_words(CORPUS, dest, *steps), name="drained", **sampled) as client:
        wait_for(lambda: TRAIN.progress(cluster, dest), "a checkpoint", alive=client)
        [worker] = cluster.processes("ray::RayTrainWorker")
        raylet = next(parent for parent in worker.parents() if parent.name() == "raylet")
        node = next(word[10:] for word in raylet.cmdline() if word.startswith("--node_id="))
        drain(node, cluster.variables | {"RAY_ADDRESS": cluster.address})
        failures = r'(?m)^ray_tsmnet_failures{.*ray_job="drained".*} 1'
        wait_for(lambda: re.search(failures, scraped(cluster)), "the gauge", alive=client)
        assert "ray_tsmnet_work_left{" in scraped(cluster)
        output = cluster.outcome(client)
    assert "being drained" in output and "-interim-" in output and "warning" not in output
    cluster.submit(*train_words(CORPUS, undisturbed, *steps))
    assert TRAIN.result(cluster, dest) == TRAIN.result(cluster, undisturbed) != {}
    tracking = MlflowClient(cluster.variables["MLFLOW_TRACKING_URI"])
    run = json.loads(cluster.s3.cat_file(f"{dest}/run.json"))["mlflow_run"]
    logged = sorted(metric.step for metric in tracking.get_metric_history(run, "train/ar"))
    assert logged == [*range(1, 705)]  # none was done twice
    metrics = tracking.get_run(run).data.metrics
    assert metrics["train/restarts"] == 1 and "system/rank-0/cpu_utilization_percentage" in metrics


def scraped(cluster):
    """What Prometheus would read from the head, where drivers run."""
    head = next(
        node
        for node in cluster.get("/nodes?view=summary")["data"]["summary"]
        if node["raylet"]["isHeadNode"]
    )
    return cluster.fetch(f"http://127.0.0.1:{head['raylet']['metricsExportPort']}/metrics").text


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400k", "tmpfs", tmp_path]).returncode:
        pytest.skip("needs the right to mount a small file system")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@full
@pytest.mark.parametrize("job", [PREPARE, TRAIN, STRETCH], ids=lambda job: job.name)
def test_a_full_disk_is_a_clear_error_and_a_rerun_finishes(cluster, clean, small_disk, job):
    expected, dest = clean(job), str(small_disk / "out")
    assert "No space left" in cluster.submit(*job.words(dest), status=1)
    left = job.result(cluster, dest)
    assert b'"finished": true' not in left.pop("corpus.json", b"")
    assert left.items() <= expected.items()
    subprocess.run(["mount", "-o", "remount,size=500m", small_disk], check=True)
    cluster.submit(*job.words(dest))
    assert job.result(cluster, dest) == expected
