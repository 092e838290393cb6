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


def test_a_moved_home_opens_its_models_and_stores_new_ones_in_itself(tmp_path):
    def in_home(name, *lines):
        code = "\n".join(["from jobs.models import *", *lines])
        environment = os.environ | {"TSMNET_HOME": str(tmp_path / name)}
        environment.pop("MLFLOW_TRACKING_URI", None)
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)

    in_home("old", "import_model('wsola', 'mine')")
    (tmp_path / "old").rename(tmp_path / "new")
    exports = (f"export_model('models:/mine/{n}', r'{tmp_path / str(n)}')" for n in (1, 2))
    in_home("new", "import_model('live', 'mine')", *exports)
    assert not (tmp_path / "old").exists() and (tmp_path / "1/config.json").exists()
