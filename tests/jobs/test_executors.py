"""Whether a job runs on threads or on Ray changes nothing that it leaves."""

import shutil
import sys

import pytest

from pipelines.catalog.records import catalog_ledger
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from pipelines.tracking import runs
from tests.support.audio import noise, write
from tests.support.processes import contents, kill_job, output_of, started, wait_for

OPTIONS = {
    "prepare": lambda source, out: ["prepare", "folder", source, out],
    "stretch": lambda source, out: ["stretch", source, out, "--speed", 0.8],
    "evaluate": lambda source, out: [
        *("evaluate", source, "--out", out, "--model", "wsola", "--speed", 2, "--seconds", 1)
    ],
}
# The command, with a file in each batch and a hang at the third, so that a kill comes midway.
THAT_HANGS_MIDWAY = """
import itertools, time
from jobs.cli import main
from pipelines.prepare.passes import worker
from pipelines.work.ledger import Ledger

def run(self, batches, real=Ledger.absorb, calls=itertools.count(1)):
    real(self, batches)
    if next(calls) == 2:
        print("midway", flush=True)
        time.sleep(600)

worker.BATCH_FILES, Ledger.absorb = 1, run
main()
"""
WITHOUT_RAY = """
import atexit, sys
from jobs.cli import main

atexit.register(lambda: print("ray" in sys.modules))
main()
"""


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    folder = tmp_path_factory.mktemp("music")
    for number in range(6):
        write(folder / f"{number}.wav", noise(1.5, 22050, 2, seed=number))
    return folder


def left_by(job, out):
    """Without timings, and the salted names of an evaluation's files."""
    root = storage_path(out)
    if job == "evaluate":
        results, varying = Results.read(root), ("id", "original_id", "ms_per_second")
        rows = [{k: v for k, v in row.items() if k not in varying} for row in results.rows]
        return rows, results.sweep, sorted(contents(root / "listening/audio").values())
    if job == "prepare":
        return contents(root)
    varying = ["work_seconds", "output_stamp", "output_inode_stamp", "serial"]
    return contents(root), catalog_ledger(root).load().drop(varying).sort_by("output").to_pylist()


def tracked(job):
    experiment = runs.client().get_experiment_by_name(f"tsmnet-{job}").experiment_id
    run = runs.client().search_runs([experiment], max_results=1)[0]
    metrics = {key: value for key, value in run.data.metrics.items() if "ms_per" not in key}
    return run.info.status, run.data.params, metrics


@pytest.mark.parametrize(
    "job", ["prepare", "stretch", pytest.param("evaluate", marks=pytest.mark.full)]
)
def test_both_leave_the_same_and_each_resumes_the_other(tsmnet, ray_cluster, music, tmp_path, job):
    out, found = tmp_path / "out", []
    words = [*OPTIONS[job](music, out), "--workers", 1, "--start-timeout", 100]
    for executor, said in (("threads", "Working on 1 thread"), ("ray", "Working on Ray")):
        assert said in tsmnet(*words, "--executor", executor).err
        found.append((left_by(job, out), tracked(job)))
        shutil.rmtree(out)
    assert found[0] == found[1]

    command = [sys.executable, "-c", THAT_HANGS_MIDWAY]
    for first, then in (("threads", "ray"), ("ray", "threads")):
        with started(*words, "--executor", first, command=command, RAY_ADDRESS=ray_cluster) as job_:
            wait_for(lambda: "midway" in output_of(job_), "some of the work", alive=job_)
            kill_job(job_)
        assert "stopped" in tsmnet("status", out).out
        assert "Working on" in tsmnet(*words, "--executor", then).err
        assert left_by(job, out) == found[0][0]
        shutil.rmtree(out)


def test_a_small_catalog_loads_no_ray_and_is_tracked(music, tmp_path):
    command = [sys.executable, "-c", WITHOUT_RAY]
    with started(*OPTIONS["stretch"](music, tmp_path), command=command) as job:
        assert job.wait(180) == 0, output_of(job)
        assert "Working on 1 thread" in output_of(job) and output_of(job).endswith("False\n")
    status, params, metrics = tracked("stretch")
    assert (status, params["destination"], metrics["done"]) == ("FINISHED", str(tmp_path), 6)
