"""What MLflow is left with, and what is asked of it before training."""

import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pytest

from infra.services import free_port
from pipelines.tracking import runs
from tests.pipelines.train.support import train_words
from tests.support.processes import output_of, started, wait_for
from tsmnet.errors import UsageError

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


def test_a_deleted_experiment_stops_no_job_unless_it_was_named(monkeypatch, capsys):
    client = runs.client()
    deleted = client.get_run(runs.start_run("doomed", "first", {}).id).info.experiment_id
    client.delete_experiment(deleted)
    later = {client.get_run(runs.start_run("doomed", "x", {}).id).info.experiment_id for _ in "ab"}
    assert [client.get_experiment(number).name for number in later] == ["tsmnet-doomed-2"]
    assert capsys.readouterr().err.count("was deleted") == 1

    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "tsmnet-doomed")
    with pytest.raises(UsageError, match="restore it: ") as refusal:
        runs.start_run("any", "x", {})
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = str(refusal.value).partition("restore it: ")[2]
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})
    assert client.get_run(runs.start_run("any", "x", {}).id).info.experiment_id == deleted


def start_a_run_in(home, **variables):
    environment = os.environ | variables | {"TSMNET_HOME": str(home)}
    environment.pop("MLFLOW_TRACKING_URI", None)
    code = "from pipelines.tracking import runs; runs.start_run('any', 'x', {})"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    with closing(sqlite3.connect(home / "mlflow.db")) as store:
        return store.execute("SELECT count(*) FROM runs").fetchone()[0]


@pytest.mark.install
@pytest.mark.full
def test_either_sqlalchemy_opens_the_one_store_and_a_misplaced_one_is_fetched(tmp_path):
    older, home = tmp_path / "older", tmp_path / "homes/my café 100%25"
    install = ["install", "--quiet", "--no-deps", "--target", older, "sqlalchemy==2.0.*"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    assert start_a_run_in(home, PYTHONPATH=str(older)) == 1
    assert list(home.parent.iterdir()) == [home]
    misplaced = Path(quote(str(home / "mlflow.db")))
    misplaced.parent.mkdir()
    (home / "mlflow.db").rename(misplaced)
    assert start_a_run_in(home) == 2
