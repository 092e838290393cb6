import subprocess
import sys

from tests.support.audio import tone, write

IMPORT_EVERYTHING = """
import gc, importlib, os, pkgutil, sys
import mlflow, ray.train.torch, s3fs, numba, librosa, joblib, matplotlib  # not our doing

os.environ["MLFLOW_TRACKING_URI"] = "http://127.0.0.1:1"
before, sys.argv = (dict(os.environ), gc.get_threshold()), None
for package in ("tsmnet", "pipelines", "jobs"):
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if not module.name.endswith("pyfunc_model"):  # a script that MLflow runs
            importlib.import_module(module.name)
assert (dict(os.environ), gc.get_threshold()) == before
os.environ["MLFLOW_TRACKING_URI"] = "http://127.0.0.1:2"
print(sys.modules["pipelines.tracking.runs"].tracking_uri())
"""


def test_importing_changes_nothing_and_reads_no_setting(monkeypatch):
    monkeypatch.delenv("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR")  # one that an entry point would set
    printed = subprocess.check_output([sys.executable, "-c", IMPORT_EVERYTHING], text=True)
    assert printed == "http://127.0.0.1:2\n"


STRETCH = """
import sys
from jobs.stretch import stretch

stretch("song.wav", "slow.wav", ["0.8"])
print("scipy.linalg" in sys.modules)
import scipy.linalg.cython_blas
"""


def test_one_file_is_stretched_without_scipys_blas_which_stays_importable(tmp_path):
    write(tmp_path / "song.wav", tone())
    printed = subprocess.check_output([sys.executable, "-c", STRETCH], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1] == "False"
