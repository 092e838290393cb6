"""What MLflow is left with, and what is asked of it before training."""

import os
import signal
import subprocess
import sys

from infra.services import free_port
from pipelines.tracking import runs
from tests.pipelines.train.support import train_words
from tests.support.processes import output_of, started, wait_for

DRIVER = """
import time
from pipelines.tracking import runs

with runs.ending(runs.start_run("train", "killed", {})) as run:
    print(run.id, flush=True)
    time.sleep(600)
"""


def test_a_run_whose_driver_is_killed_with_its_process_group_is_marked_so():
    with subprocess.Popen(
        [sys.executable, "-c", DRIVER], stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as driver:
        run_id = driver.stdout.readline().strip()
        os.killpg(driver.pid, signal.SIGKILL)
    wait_for(lambda: runs.client().get_run(run_id).info.status == "KILLED", "the sentinel", 60)


def test_unity_catalog_is_refused_before_training(corpus, tmp_path):
    words = train_words(corpus, tmp_path / "run")
    with started(*words, MLFLOW_REGISTRY_URI=f"uc:http://127.0.0.1:{free_port()}") as job:
        assert job.wait(120) == 2
        assert "Unity Catalog" in output_of(job)
    assert not (tmp_path / "run").exists()
