"""Jobs on a cluster that has no nodes yet, or a GPU that torch cannot use."""

import json
import sys
import time
from contextlib import ExitStack

import pytest
import soundfile
import torch

from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from tests.pipelines.train.support import train_words
from tests.support.audio import AUTHORS, tone, write
from tests.support.clusters import growing_cluster
from tests.support.processes import contents, output_of, wait_for

pytestmark = pytest.mark.ray
without_cuda = pytest.mark.skipif(torch.cuda.is_available(), reason="the GPU must be unusable")
NETWORK = ["--model", AUTHORS / "256x"]
SHORT = ["stages=[{name: only, data: [musicnet, fma], steps: 2}]"]
# The command, for a GPU that passes its trial and then computes on the CPU.
WITH_A_WORKING_GPU = """
from jobs.cli import main
from pipelines.runtime import gpus
from pipelines.work.pool import Limits

gpus._problems_in = lambda *_: []
Limits.torch_device = "cpu"
main()
"""
WHO_HOLDS_A_GPU = """
import json, os, pathlib, sys, time, ray
from pipelines.work.pool import Limits, Pool

def meet(folder):
    (folder / str(os.getpid())).touch()
    while len(list(folder.iterdir())) < 2:
        time.sleep(0.05)
    return ray.get_gpu_ids()

for on_gpus in (True, False):
    limits = Limits(item_seconds=120, on_gpus=on_gpus)
    (folder := pathlib.Path(sys.argv[1], str(on_gpus))).mkdir()
    with Pool(lambda: lambda items: meet(*items), limits) as pool:
        print(json.dumps([limits.torch_device, *pool.run([[folder], [folder]])]))
"""


@pytest.fixture
def music(tmp_path):
    write(tmp_path / "music/a.wav", tone())
    return tmp_path / "music"


@pytest.fixture(scope="module")
def broken_gpu():
    with growing_cluster() as cluster:
        cluster.add_node(num_cpus=2, num_gpus=1)
        yield cluster


@pytest.mark.full
@pytest.mark.parametrize("delay", [0, 40])
def test_jobs_wait_for_the_first_node(corpus, music, tmp_path, delay):
    commands = [
        train_words(corpus, tmp_path / "run", *SHORT),
        ["stretch", music, tmp_path / "fast", "--speed", 2, *NETWORK],
        ["evaluate", music, "--out", tmp_path / "report", "--speed", 2, "--model", "wsola"],
    ]
    with growing_cluster() as cluster, ExitStack() as stack:
        jobs = [stack.enter_context(cluster.start(*words)) for words in commands]
        wish = "Waiting for 1 worker with 1 CPU; the cluster has 0 of 0 CPUs free"
        for job in jobs:
            wait_for(lambda job=job: wish in output_of(job), "the wait", alive=job)
        time.sleep(delay)
        assert all(output_of(job).count(wish) > delay // 30 for job in jobs)
        cluster.add_node(num_cpus=3)
        for job in jobs:
            assert job.wait(400) == 0, output_of(job)
    assert (tmp_path / "run/model/config.json").exists()
    assert soundfile.info(tmp_path / "fast/a.wav").frames == 11025
    assert Results.read(storage_path(tmp_path / "report")).mean("wsola", "spectral_db").count == 1


@pytest.mark.full
def test_the_start_timeout_ends_a_wait(broken_gpu, corpus, tmp_path):
    words = train_words(corpus, tmp_path, "runtime={device: gpu, start_timeout: 1}")
    output = broken_gpu.run(*words, "--workers", 2, status=1)
    assert "gave up after" in output and "2 workers with 1 CPU and 1 GPU each" in output


@without_cuda
@pytest.mark.full
def test_training_on_an_unusable_gpu_fails_once_or_falls_back(broken_gpu, corpus, tmp_path):
    words = train_words(corpus, tmp_path, *SHORT)
    output = broken_gpu.run(*words, "--set", "runtime.device=gpu", status=1)
    assert output.count("is not usable") == 1 and "CUDA" in output
    assert "going on" not in output
    output = broken_gpu.run(*words)
    assert "going on without GPUs" in output and "1 CPU worker" in output


@without_cuda
@pytest.mark.full
def test_a_catalog_on_an_unusable_gpu_fails_once_or_falls_back(broken_gpu, music, tmp_path):
    words = ["stretch", music, tmp_path / "fast", "--speed", 2, *NETWORK]
    assert broken_gpu.run(*words, "--device", "gpu", status=1).count("is not usable") == 1
    assert "going on without GPUs" in broken_gpu.run(*words)
    assert (tmp_path / "fast/a.wav").exists()


@without_cuda
@pytest.mark.full
def test_the_doctor_finds_an_unusable_gpu(broken_gpu):
    output = broken_gpu.run("doctor", status=1)
    assert "FAIL  GPUs" in output and "Fix: " in output and "1 check failed" in output
    assert "agree on 2 nodes" in output and "ok    All-reduce" in output


def test_actors_share_a_gpu_and_the_others_have_none(broken_gpu, tmp_path):
    output = broken_gpu.run("-c", WHO_HOLDS_A_GPU, tmp_path, command=[sys.executable])
    found = [json.loads(line) for line in output.splitlines() if line.startswith('["')]
    assert found == [["cuda", [0], [0]], ["cpu", [], []]]


@pytest.mark.full
def test_an_evaluation_through_gpus_is_the_one_on_cpus(broken_gpu, music, tmp_path):
    (music / "empty.wav").touch()
    words = ["evaluate", music, "--speed", 2, *NETWORK, "--model", "wsola", "--out"]
    on_gpus = [sys.executable, "-c", WITH_A_WORKING_GPU]
    broken_gpu.run(*words, tmp_path / "gpu", "--device", "gpu", command=on_gpus, status=1)
    broken_gpu.run(*words, tmp_path / "cpu", "--device", "cpu", status=1)
    gpu, cpu = (Results.read(storage_path(tmp_path / name)) for name in ("gpu", "cpu"))
    assert gpu.sweep == cpu.sweep
    for key in ("spectral_db", "pitch_cents", "error"):
        assert [row[key] for row in gpu.rows] == [row[key] for row in cpu.rows]
    assert gpu.mean(str(AUTHORS / "256x"), "ms_per_second").count == 1
    assert not contents(storage_path(tmp_path / "gpu/.tsmnet/staged"))
